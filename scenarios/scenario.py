"""The scenario file: its tables, and reading it."""

import copy
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, create_model

from grid_models.devices.devices import DeviceTable
from grid_models.devices.kinds import KINDS
from grid_models.errors import InputError, suggest
from grid_models.readers import read_text
from grid_models.tables.grid import LIBRARY_PREFIXES
from grid_models.tables.table import Table
from mosaik_adapters.builder import FORMAT, ControllerTables, Listed
from mosaik_adapters.hardware.plant.settings import PlantTable
from mosaik_adapters.hardware.settings import HardwareTable, OcppTable, SunspecTable
from mosaik_adapters.pacing.clock import Pace
from mosaik_adapters.pacing.settings import RealtimeTable
from scenarios.bundled import example_file, list_examples
from scenarios.given_nets import as_file
from scenarios.remote.settings import SimulatorsTable

MOST_BYTES = 20_000_000

Source = str | Path | Mapping[str, Any]
"""A scenario file, a bundled example's name, or the file's tables as a dict."""


class Scenario(ControllerTables):
    """It also has a list of tables for each of `KINDS`."""

    realtime: RealtimeTable = Field(default_factory=RealtimeTable)
    simulators: SimulatorsTable = Field(default_factory=SimulatorsTable)
    hardware: HardwareTable = Field(default_factory=HardwareTable)
    sunspec: Annotated[list[SunspecTable], Listed] = Field(default_factory=list)
    ocpp: OcppTable | None = None
    plant: PlantTable | None = None

    @property
    def has_hardware(self) -> bool:
        return bool(self.sunspec or self.ocpp or self.plant)

    @property
    def has_outside_plant(self) -> bool:
        """Whether the grid is measured outside, and not simulated here."""
        return self.plant is not None or any(link.voltage for link in self.sunspec)

    def pace(self) -> Pace | None:
        steps_s = (self.time.step, self.control.correct_every or self.control.step or self.time.step)
        speed = self.realtime.speed
        return None if speed is None else Pace(speed, steps_s, self.realtime.deadline)

    def grid_files(self) -> list[Path]:
        """The sources of the plant's grid and of the controller's own, unless they are a library's."""
        sources = filter(None, (self.grid.source, self.control.model.grid))
        return [Path(source) for source in sources if not source.lower().startswith(LIBRARY_PREFIXES)]

    def devices(self) -> dict[str, list[DeviceTable]]:
        return {kind: getattr(self, kind) for kind in KINDS if getattr(self, kind)}


_device_lists: dict[str, Any] = {
    name: (Annotated[list[kind.table], Listed], Field(default_factory=list))  # type: ignore[name-defined]
    for name, kind in KINDS.items()
}
_WholeScenario: type[Scenario] = create_model("Scenario", __base__=Scenario, **_device_lists)


def locate(source: Source) -> Path | None:
    """The file behind a source. A file in the working directory wins over an example of the same name."""
    if isinstance(source, Mapping):
        return None
    path = Path(source).expanduser()
    try:
        if (path / "scenario.toml").is_file() and str(source) not in list_examples():
            return path / "scenario.toml"
        if path.exists() and not path.is_dir():
            return path
    except OSError:
        pass
    if str(source) in list_examples():
        return example_file(str(source))
    raise InputError(f"{source}: there is no such scenario file or example. {suggest(source, list_examples())}")


def read_scenario(source: Source, changes: Mapping[str, Any] | None = None) -> Scenario:
    """`changes` holds values by dotted key, such as `control.method` or `ev.1.count`."""
    file = locate(source)
    data = copy.deepcopy(dict(source)) if isinstance(source, Mapping) else _read_toml(file or Path())
    place = f"{file}: " if file else "scenario: "
    for key, value in (changes or {}).items():
        _change(data, key, value)
    if isinstance(data.get("format"), int) and data["format"] != FORMAT:
        raise InputError(f"{place}it has format {data['format']}, and this Gridloop reads {FORMAT}. Upgrade Gridloop.")
    if isinstance(grid := data.setdefault("grid", {}), dict) and "source" in grid:
        grid["source"] = as_file(grid["source"])
    model = data["control"].get("model") if isinstance(data.get("control"), dict) else None
    if isinstance(model, dict) and "grid" in model:
        model["grid"] = as_file(model["grid"])
    bundled = file is not None and file.stem in list_examples() and file == example_file(file.stem)
    return parse_scenario(data, place, Path() if file is None or bundled else file.parent)


def parse_scenario(data: Mapping[str, Any], place: str, folder: Path) -> Scenario:
    return _WholeScenario.parse(data, place, folder)


def _read_toml(file: Path) -> dict[str, Any]:
    if file.stat().st_size > MOST_BYTES:
        raise InputError(f"{file}: a scenario is limited to {MOST_BYTES // 10**6} MB. Keep data in files of their own.")
    text = read_text(file).replace("\r\n", "\n").replace("\r", "\n")
    try:
        return _lowered(tomllib.loads(text), _WholeScenario)
    except RecursionError:
        raise InputError(
            f"{file}: it is nested too deeply to be a scenario. Check that it is the right file."
        ) from None
    except ValueError as error:
        raise InputError(
            f"{file}: it is not valid TOML: {error}. Put text in straight quotes, write decimals with a point and "
            "paths with forward slashes."
        ) from None


def _lowered(data: dict[str, Any], table: type[Table]) -> dict[str, Any]:
    """The data with our own keys in lower case. Keys that are the user's names stay as they are."""
    result = {}
    for key, value in data.items():
        known = (
            key.lower() in table.model_fields
            and key.lower() not in result
            and (key.islower() or key.lower() not in data)
        )
        if known and (inner := table.table_at(key.lower())):
            parts = [
                _lowered(part, inner) if isinstance(part, dict) else part
                for part in (value if isinstance(value, list) else [value])
            ]
            value = parts if isinstance(value, list) else parts[0]
        result[key.lower() if known else key] = value
    return result


def _change(data: dict[str, Any], key: str, value: Any) -> None:
    """In a list of tables, a number picks one, counted from 1. Without a number, all of them change."""
    *path, last = key.replace("[", ".").replace("]", "").split(".")
    targets: list[Any] = [data]
    for position, part in enumerate(path):
        if part.isdecimal() and position and isinstance(data.get(path[0]), list) and position == 1:
            if not 1 <= int(part) <= len(targets):
                raise InputError(f"{key}: the scenario has {len(targets)} such table(s), numbered from 1.")
            targets = [targets[int(part) - 1]]
            continue
        found = [target.setdefault(part, {}) for target in targets]
        targets = [table for item in found for table in (item if isinstance(item, list) else [item])]
        if not targets or not all(isinstance(target, dict) for target in targets):
            raise InputError(f"{key}: {part} is not a table, so it has no key to set.")
    for target in targets:
        # A new source replaces the old one, which cannot be removed from the command line.
        for rivals in _RIVALS.get(path[0] if path else "", ()):
            if last in rivals:
                for rival in rivals - {last}:
                    target.pop(rival, None)
        target[last] = value


_PRICE_RIVALS = [{"file", "per_mwh", "tariff"}, {"column", "per_mwh", "tariff"}]
_RIVALS = {
    "price": _PRICE_RIVALS,
    "site": _PRICE_RIVALS,
    "ev": [{"count", "sessions"}],
    "metering": [{"buses", "share"}],
    "simulators": [{"cmd", "connect"}],
    "sunspec": [{"connect", "listen"}],
}


def parse_changes(texts: Iterable[str]) -> dict[str, Any]:
    """From the command line's `KEY=VALUE`."""
    changes = {}
    for text in texts:
        key, equals, value = text.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {text}: write KEY=VALUE, as in control.method=central.")
        changes[key.strip()] = parse_value(value.strip())
    return changes


def parse_value(text: str) -> Any:
    """A TOML value, or else the text itself."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text
