"""What a user tells the controller of the grid: readings by label, and the positions of taps and switches."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from controllers.mpc.estimation import CHECKED, Measurement
from grid_models.errors import InputError, Problems
from grid_models.grids import Grid
from grid_models.power_flow import NetworkState
from mosaik_adapters.api.places import Places
from mosaik_adapters.api.values import is_number, plain

ByLabel: TypeAlias = Mapping[Any, Any] | pd.Series


@dataclass(frozen=True, kw_only=True, eq=False)
class Measurements:
    """The grid in the last interval. Any part may be missing, and a reading that is NaN or absurd is set aside.

    Each part is a dict or a pandas Series by label, such as `net.res_bus.vm_pu`. A bus may also be given by its name,
    and one phase of it as `(bus, "a")`. Positions of taps and switches stay in force until others are given.

    Args:
        vm_pu: The voltage by bus, in pu.
        va_degree: Its angle, in degrees.
        p_kw: What is consumed at each bus, by the controlled devices too, in kW. At a bus with an external grid it is
            ignored, since pandapower counts the import there.
        q_kvar: The same in kvar.
        loading_percent: In percent, by table and label, as in `{"line": {3: 80.0}, "trafo": {0: 95.0}}`.
        tap_pos: The tap position by a transformer's label or name.
        shunt_step: The steps in service by a shunt's label or name.
        switches: Whether it was closed, by the label of `net.switch`.
        lines_out: The labels of all the lines that were switched out.
    """

    vm_pu: ByLabel | None = None
    va_degree: ByLabel | None = None
    p_kw: ByLabel | None = None
    q_kvar: ByLabel | None = None
    loading_percent: Mapping[str, ByLabel] | None = None
    tap_pos: ByLabel | None = None
    shunt_step: ByLabel | None = None
    switches: ByLabel | None = None
    lines_out: Iterable[int] | None = None


def by_label(given: Any, place: str) -> dict[Any, Any]:
    """The entries that are not None, as Python's own numbers."""
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series | pd.DataFrame):
        raise InputError(f"{place}: it must be a dict or a pandas Series by label, not a {type(given).__name__}.")
    return {plain(key): plain(value) for key, value in given.items() if value is not None}


def in_order(given: Measurements, places: Places, last: NetworkState) -> Measurement:
    """In the order of the network's arrays, or one `InputError` with every fault."""
    if not isinstance(given, Measurements):
        raise InputError(f"measurements: it must be a gridloop.Measurements, not a {type(given).__name__}.")
    problems = Problems()
    grid = places.grid
    with problems.collect("measurements."):
        last = switched(grid, last, given.tap_pos, given.shunt_step, given.switches, given.lines_out)
    measurement = replace(Measurement.none(grid.network(), last.lines_out), told_state=last)
    external = set(grid.net.ext_grid["bus"].tolist())
    targets = {"vm_pu": measurement.vm_pu, "va_degree": measurement.va_degree}
    powers = {"p_kw": measurement.power_kva.real, "q_kvar": measurement.power_kva.imag}
    for key, target in (targets | powers).items():
        with problems.collect("measurements."):
            for bus, value in by_label(getattr(given, key), key).items():
                with problems.collect(f"measurements.{key}: "):
                    place = places.of_reading(bus, key in powers)
                    if key in powers and place.bus in external:
                        continue
                    target[place.position] = _reading(value)
                    if key in CHECKED:
                        measurement.expected[CHECKED.index(key), place.position] = True
    with problems.collect("measurements."):
        for element, readings in by_label(given.loading_percent, "loading_percent").items():
            if is_number(readings):
                raise InputError('loading_percent: give it by table and label, as in {"line": {3: 80.0}}.')
            for label, value in by_label(readings, f"loading_percent[{element!r}]").items():
                with problems.collect("measurements.loading_percent: "):
                    measurement.loading_percent[places.of_branch(element, label)] = _reading(value)
    problems.raise_any()
    return measurement


def _reading(value: Any) -> float:
    return float(value) if is_number(value) and np.isfinite(value) else np.nan


def switched(
    grid: Grid, state: NetworkState, tap_pos: Any, shunt_step: Any, switches: Any, lines_out: Any
) -> NetworkState:
    """`state` with the positions that are given. A NaN leaves one as it was."""
    if lines_out is not None:
        if isinstance(lines_out, str | Mapping) or not isinstance(lines_out, Iterable):
            raise InputError(f"lines_out: it must be a list of labels of net.line, not {lines_out!r}.")
        labels = [plain(label) for label in lines_out]
        if unknown := [label for label in labels if not is_number(label) or label not in grid.net.line.index]:
            raise InputError(f"lines_out: the grid has no line {unknown[0]!r}. Use a label of net.line.")
        state = replace(state, lines_out=frozenset(map(int, labels)))
    flipped = set(state.flipped_switches)
    for label, closed in _positions(switches, "switches").items():
        if label not in grid.net.switch.index:
            raise InputError(f"switches: the grid has no switch {label!r}. Use a label of net.switch.")
        if closed not in (True, False):
            raise InputError(f"switches: {closed!r} for switch {label} is no state. Give True if it is closed.")
        flipped.discard(label)
        if closed != grid.net.switch["closed"].at[label]:
            flipped.add(int(label))
    state = replace(state, flipped_switches=frozenset(flipped))
    grid.network(state.topology)  # It refuses what this grid cannot switch.
    taps = _positions(tap_pos, "tap_pos")
    steps = _positions(shunt_step, "shunt_step")
    return grid.controls.state_of(taps, steps, state) if taps or steps else state


def _positions(given: Any, place: str) -> dict[Any, Any]:
    positions = {key: value for key, value in by_label(given, place).items() if value is not pd.NA}
    for key, value in positions.items():
        if not isinstance(value, int | float):
            raise InputError(f"{place}: {value!r} for {key!r} is no position.")
    return {key: value for key, value in positions.items() if not np.isnan(value)}
