"""The one place where a control loop is built from a scenario's tables."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator, Field

from controllers.cluster import INSTALL, has_dask, open_client
from controllers.communication.settings import CommunicationTable
from controllers.communication.transport.transport import Carrier
from controllers.methods.registry import METHODS
from controllers.mpc.controller import RecedingHorizon
from controllers.mpc.meters import Meters
from controllers.mpc.model import ControllerModel
from controllers.mpc.settings import ControlTable
from grid_models.devices.roster import Roster
from grid_models.errors import InputError, Problems
from grid_models.grids import Grid
from grid_models.grids.saved_circuit import SAVED_CIRCUIT
from grid_models.rolling import Rolling
from grid_models.sites.membership import NO_SITE
from grid_models.sites.sites import Sites
from grid_models.sites.table import SiteTable
from grid_models.tables.events import EventTable, place_events
from grid_models.tables.grid import GridTable, LoadTable
from grid_models.tables.metering import MeteringTable
from grid_models.tables.series import PriceTable
from grid_models.tables.table import Table, Whole, duration_text
from grid_models.tables.time import TimeTable

FORMAT = 1

# One table written as [ev] means the same as [[ev]].
Listed = BeforeValidator(lambda value: [value] if isinstance(value, Mapping) else value)


class ControllerTables(Table):
    """The tables of a scenario that a controller is built from."""

    format: Whole = FORMAT
    seed: Annotated[Whole, Field(ge=0)] = 0
    time: TimeTable = Field(default_factory=TimeTable)
    grid: GridTable
    load: LoadTable = Field(default_factory=LoadTable)
    price: PriceTable = Field(default_factory=PriceTable)
    control: ControlTable = Field(default_factory=ControlTable)
    communication: CommunicationTable = Field(default_factory=CommunicationTable)
    metering: MeteringTable | None = None
    event: Annotated[list[EventTable], Listed] = Field(default_factory=list)
    site: Annotated[list[SiteTable], Listed] = Field(default_factory=list)


def _transport(grid: Grid, tables: ControllerTables, sites: Sites | None, notes: list[str]) -> Carrier | None:
    method = tables.control.method
    table = tables.communication
    if method == "admm":
        from controllers.methods.admm.method import AdmmOptions

        options = AdmmOptions.parse(tables.control.options, "control.options")
        if not (options.workers or options.scheduler or table.transport == "dask"):
            return table.transport_on(grid.network(), sites)
        if table.transport not in ("simulated", "dask"):
            raise InputError("control.options: dask workers and communication.transport both place agents. Remove one.")
        if not has_dask():
            place = "communication.transport" if table.transport == "dask" else "control.options"
            raise InputError(f"{place}: workers need dask. Install it with: {INSTALL}")
        return table.transport_on(grid.network(), sites, partial(open_client, options.scheduler, options.workers))
    if table.transport == "simulated":
        return None
    if method not in ("central", "uncontrolled", "price-only"):
        raise InputError(f'communication.transport: only admm runs its agents apart. For {method}, set "simulated".')
    notes.append(f"{method} has no agents that exchange messages, so communication.transport is not used.")
    return None


def _check_envelopes(tables: ControllerTables, sites: Sites | None, roster: Roster | None) -> None:
    method = METHODS.get(tables.control.method)
    binding = method is not None and method.within_envelopes
    if (binding or tables.control.envelopes) and not tables.site:
        what = "control.method: envelopes are" if binding else "control.envelopes: they are"
        raise InputError(f'{what} for sites, and the scenario has no site. Add [[site]] with each = "load_bus".')
    if not binding or sites is None or roster is None:
        return
    if len(outside := np.flatnonzero(sites.site_of(roster.names, roster.bus) == NO_SITE)):
        raise InputError(
            f"control.method: under envelopes every device needs a site, and {len(outside)} have none, first "
            f"{roster.names[outside[0]]}. Add them to the devices or buses of a [[site]]."
        )


def build_horizon(
    grid: Grid,
    tables: ControllerTables,
    without: Mapping[str, Sequence[int]] | None,
    notes: list[str],
    ends: bool,
    roster: Roster | None = None,
) -> RecedingHorizon:
    """Read the controller's series, and give it a model and a channel. Raises one `InputError` with every fault.

    `without` holds the labels of the grid's elements that controlled devices stand in for, by pandapower table. What
    had to be assumed is appended to `notes`. If the run `ends` after `time.duration`, the series must cover all of it.
    Of the events, the controller learns only those that are announced. Sites are checked against the `roster`.
    """
    problems = Problems()
    time = tables.time
    timeline = time.timeline(tables.control.step)
    slots = 0
    if roster is None and (spec := METHODS.get(tables.control.method)) is not None and spec.foresight:
        raise InputError(
            f"control.method: {tables.control.method} must know the whole run beforehand, so only a scenario can "
            "use it. Choose central, or use gridloop.run."
        )
    with problems.collect():
        slots = tables.control.slots(time)
    if ends and (tables.control.correct_every or 0) % time.step:
        problems.add(
            f"control.correct_every: the grid is measured every time.step ({duration_text(time.step)}), so it must be "
            "a whole number of those. Lengthen it, or shorten time.step."
        )
    with problems.collect("price: "):
        prices = Rolling(tables.price.playback(timeline), timeline, slots)
        if ends:
            prices.check(timeline, notes)
    with problems.collect():
        events = place_events(tables.event, time, grid, notes if ends else [])
    own_load = tables.control.model.load
    with problems.collect("control.model.load: " if own_load else "load: "):
        background = Rolling((own_load or tables.load).playback(grid, timeline, without), timeline, slots)
        if ends:
            background.check(timeline, notes)
    sites = None
    if tables.site and not problems.found:
        with problems.collect():
            sites = Sites(tables.site, grid, own_load or tables.load, without, roster, timeline, slots)
            if ends:
                sites.check(notes)
    with problems.collect():
        _check_envelopes(tables, sites, roster)
    with problems.collect():
        channel = tables.communication.channel(grid.network().buses, time, tables.seed)
        channel.transport = _transport(grid, tables, sites, notes)
    meters = None
    if tables.metering is not None:
        with problems.collect():
            placed = tables.metering.place(grid, tables.seed)
            meters = Meters(tables.metering, *placed, timeline.step_s, tables.seed, grid.network)
    problems.raise_any()
    detail = None
    if timeline.step_s > time.step:
        detail = Rolling(background.play, time.timeline(), timeline.step_s // time.step + 1)
    mode = tables.grid.control_mode
    # The balanced equivalent of an OpenDSS feeder has one tap changer for a whole bank of the plant's.
    same_actuators = grid.unbalanced == tables.grid.unbalanced or SAVED_CIRCUIT not in grid.net
    if mode == "planned" and not same_actuators:
        mode = "local"
        notes.append("A balanced model cannot plan the regulators of single phases, so their local controls act.")
    model = ControllerModel(
        start=timeline.start,
        step_s=timeline.step_s,
        slots=slots,
        network=grid.network,
        operating_limits=tables.grid.operating_limits,
        background=background,
        prices=prices,
        events=[event for event in events if event.announced],
        lag_s=time.step if timeline.step_s != time.step else 0,
        seed=tables.seed,
        detail=detail,
        duration_s=time.duration if ends else math.inf,
        controls=grid.controls,
        control_mode=mode,
        measures_positions=same_actuators,
        tap_move_cost=tables.grid.tap_move_cost,
        max_tap_moves_per_day=tables.grid.max_tap_moves_per_day,
        sites=sites,
    )
    horizon = RecedingHorizon(model, tables.control, channel, meters)
    if tables.control.correct_every and not horizon.method.sends_set_points:
        notes.append(f"{tables.control.method} sends no set-points, so control.correct_every is not used.")
    if model.control_mode == "planned" and not horizon.spec.ac_checked:
        notes.append(
            f"{tables.control.method} does not check the grid's limits, so it plans no taps. Local controls act."
        )
    return horizon
