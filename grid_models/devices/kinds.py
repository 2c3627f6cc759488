"""The kinds of device. A new kind is a `DeviceTable`, a `Devices` and an entry in its sub-package's `KINDS`."""

from collections.abc import Sequence

from grid_models.devices.devices import DeviceKind, Devices, DeviceTable, StudyContext
from grid_models.errors import Problems
from grid_models.registries import collect_entries

KINDS: dict[str, DeviceKind] = collect_entries("grid_models.devices", "KINDS")


def by_agent(tables: Sequence[DeviceTable]) -> dict[str, dict[int, DeviceTable]]:
    """The tables of one kind, numbered from 1 and grouped into the fleets that they make."""
    groups: dict[str, dict[int, DeviceTable]] = {}
    for number, table in enumerate(tables, 1):
        groups.setdefault(table.agent, {})[number] = table
    return groups


def build_devices(kind: str, tables: Sequence[DeviceTable], context: StudyContext) -> list[Devices]:
    problems = Problems()
    built = []
    for group in by_agent(tables).values():
        with problems.collect():
            built.append(KINDS[kind].table.build_connected(group, context))
    problems.raise_any()
    return built
