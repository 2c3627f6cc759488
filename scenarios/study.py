"""A scenario with all of its inputs read and checked."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from controllers.methods.spec import MethodSpec
from grid_models.arrays import Floats
from grid_models.devices.devices import Devices, StudyContext
from grid_models.devices.kinds import by_agent
from grid_models.devices.roster import Roster
from grid_models.errors import Problems
from grid_models.grids.sources import load_as_asked
from grid_models.plant import Plant
from grid_models.rolling import Paged, Rolling
from grid_models.sites.sites import Sites
from grid_models.tables.events import place_events
from mosaik_adapters.api.controller import GridController
from mosaik_adapters.builder import build_horizon
from mosaik_adapters.hardware.placing import connector_sessions, find_linked, single_device
from mosaik_adapters.hardware.plant.layout import PlantLayout, lay_out
from mosaik_adapters.hardware.settings import Linked, OcppTable, PlantDevice, SunspecTable
from mosaik_adapters.planning_grid import planning_grid
from mosaik_adapters.recording.bills import Billing
from mosaik_adapters.recording.outside import OutsideRecording
from mosaik_adapters.recording.phases import PhaseLog
from mosaik_adapters.recording.recording import Recording
from mosaik_adapters.recording.taps import TapLog
from scenarios.foresight import check_size, has_foresight, with_foresight
from scenarios.memory import check_memory
from scenarios.precompile import start_compiling
from scenarios.scenario import Scenario


@dataclass(frozen=True)
class Study:
    """The parts of one run. They hold its state, so a study runs once."""

    scenario: Scenario
    plant: Plant
    devices: list[Devices]
    controller: GridController
    price_per_mwh: Paged[Floats]
    without: dict[str, list[int]]
    """The grid's own elements that the fleets stand in for."""
    notes: list[str]
    linked: Linked
    """The fleets that are models of hardware, or are served to an outside controller."""
    sites: Sites | None = None
    """On the plant's grid and intervals. The controller has its own."""
    outside: PlantLayout | None = None
    """If the grid is outside. `plant` is then our model of it."""

    @property
    def gateway_apart(self) -> bool:
        """Whether the run's process keeps the transport, and so the states, from a controller that it starts."""
        place = self.scenario.simulators.place("controller")
        transport = self.controller.horizon.channel.transport
        if place is None or transport is None or self.scenario.control.correct_every:
            return False
        return place.cmd and not transport.only_divisible

    def recording(
        self, folder: Path, facts: Mapping[str, Any], on_step: Callable[[int], None] | None = None
    ) -> Recording:
        plant = self.plant
        operating_limits = self.scenario.grid.operating_limits
        taps = TapLog(plant.grid.controls, self.scenario.grid)
        recording = (Recording if self.outside is None else OutsideRecording)(
            folder,
            plant.timeline,
            plant.network,
            operating_limits,
            self.price_per_mwh,
            facts,
            on_step,
            taps,
            PhaseLog.of(plant.grid),
            None if self.sites is None else Billing(self.sites, plant.timeline.hours, plant.extra_loads),
        )
        recording.name_buses = plant.grid.name_buses
        return recording


def prepare(scenario: Scenario) -> Study:
    """Raises one `InputError` with every fault that can be found."""
    check_memory(scenario)
    start_compiling(scenario)
    if scenario.has_outside_plant and scenario.control.estimator is None:
        scenario = scenario.model_copy(update={"control": scenario.control.model_copy(update={"estimator": "wls"})})
    notes = scenario.time.notes()
    written = scenario
    if foresight := has_foresight(scenario):
        scenario = with_foresight(scenario, notes)
    time = scenario.time
    control = scenario.control
    problems = Problems()
    timeline = time.timeline()
    control_line = time.timeline(control.step)
    method = None
    with problems.collect():
        agents = [table.agent for tables in scenario.devices().values() for table in tables]
        method = control.spec(agents + ["ev"] * (scenario.ocpp is not None))
    if scenario.has_hardware:
        _check_hardware(scenario, problems)
    grid = None
    with problems.collect("grid.source: "):
        grid = load_as_asked(scenario.grid, scenario.seed)
    if grid is None:
        # The other inputs cannot be placed without a grid, but their plainest faults can be named now.
        with problems.collect():
            control.slots(time)
        with problems.collect("price: "):
            scenario.price.prices(timeline, 0, notes)
        for file in scenario.files():
            if not file.exists() and file != scenario.price.file:
                problems.add(f"{file}: there is no such file. Paths are relative to the scenario file.")
        problems.raise_any()
    assert grid is not None
    check_memory(scenario, len(grid.network().buses))
    context = StudyContext(timeline, time.slots(), grid, scenario.seed, notes, foresight)
    fleets, linked = _fleets(scenario, context, method, problems)
    without = _adopted(fleets, problems)
    if foresight:
        problems.raise_any()
        check_size(scenario, sum(map(len, fleets)))
    outside = None
    if scenario.has_outside_plant and not problems.found:
        with problems.collect():
            outside = lay_out(scenario.plant, grid, fleets, linked, scenario.hardware.dry_run, notes)
    # After a fault in a table of devices, the sites would only miss those.
    roster = Roster.of(fleets, context) if (scenario.site or foresight) and not problems.found else None
    if scenario.site and "connection" in scenario.devices():
        problems.add("site: [connection] bills the whole grid as one customer, so it has no sites. Remove one of them.")
    with problems.collect():
        modelled = planning_grid(grid, control, notes)
        horizon = build_horizon(modelled, scenario, without, notes, ends=True, roster=roster)
    problems.raise_any()
    scenario.communication.check_study((name for fleet in fleets for name in fleet.names), control_line, time, notes)
    with problems.collect("price: "):
        prices = Paged(horizon.model.prices.play, timeline)
    with problems.collect("load: "):
        play = scenario.load.playback(grid, timeline, without)
        if control.model.load is not None or control.model.grid is not None:
            Rolling(play, timeline, 0).check(timeline, notes)
        background = Paged(play, timeline)
    problems.raise_any()
    sites = None
    if scenario.site:
        sites = Sites(scenario.site, grid, scenario.load, without, roster, timeline, 0)
        sites.check([])
    plant = Plant(grid, timeline, background, place_events(scenario.event, time, grid, []), scenario.grid.control_mode)
    controller = GridController.around(modelled, horizon, without)
    notes = list(dict.fromkeys(grid.notes_for(plant.mode) + notes))
    return Study(written, plant, fleets, controller, prices, without, notes, linked, sites, outside)


def _check_hardware(scenario: Scenario, problems: Problems) -> None:
    step_s = scenario.time.step
    if (speed := scenario.realtime.speed) is None:
        problems.add("realtime.speed: it is missing, and hardware lives in wall time. Add it; 1 is real time.")
    elif (scenario.hardware.settle or 0.0) > step_s / speed / 2:
        problems.add(f"hardware.settle: it leaves too little of a period of {step_s / speed:g} s. Give at most half.")
    if (scenario.control.step or step_s) % step_s:
        problems.add("control.step: with hardware it must be a whole number of time.step. Change one of them.")
    if not scenario.has_outside_plant:
        return
    if scenario.metering is not None:
        problems.add("metering: it simulates meters, and an outside plant has its own. Remove the table.")
    if scenario.grid.control_mode == "planned":
        problems.add('grid.controls: no set-point moves the taps of an outside plant. Choose "local" or "frozen".')
    if scenario.simulators.place("grid") is not None:
        problems.add("simulators.grid: the link to an outside plant stays in the run's own process. Remove the key.")


def _fleets(
    scenario: Scenario, context: StudyContext, method: MethodSpec | None, problems: Problems
) -> tuple[list[Devices], Linked]:
    """Tables keep their numbers when one of them is linked, so the others get the same seeds as before."""
    fleets = list[Devices]()
    linked = dict[int, SunspecTable | OcppTable | PlantDevice]()
    links = {}
    with problems.collect():
        links = find_linked(scenario.sunspec, scenario.devices(), scenario.plant)
    for kind, tables in scenario.devices().items():
        for group in by_agent(tables).values():
            if simulated := {number: table for number, table in group.items() if (kind, number) not in links}:
                with problems.collect():
                    fleets.append(type(tables[0]).build_connected(simulated, context))
    for (kind, number), link in links.items():
        with problems.collect():
            fleets.append(single_device(getattr(scenario, kind)[number - 1], number, link, context))
            linked[len(fleets) - 1] = link
    if scenario.ocpp is not None:
        with problems.collect("ocpp.charger: "):
            fleets.append(connector_sessions(scenario.ocpp, context, method))
            linked[len(fleets) - 1] = scenario.ocpp
    return fleets, linked


def _adopted(fleets: list[Devices], problems: Problems) -> dict[str, list[int]]:
    """The grid's own elements that are under control. No name and no element may stand for two devices."""
    without: dict[str, list[int]] = {}
    for fleet in fleets:
        for table, labels in fleet.adopted.items():
            without.setdefault(table, []).extend(map(int, labels))
    groups = {"the device name": [name for fleet in fleets for name in fleet.names]} | without
    for what, members in groups.items():
        if len(set(members)) < len(members):
            problems.add(f"{what} {Counter(members).most_common(1)[0][0]!r} is used twice. Each device needs its own.")
    return without
