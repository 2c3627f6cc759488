"""A commitment problem from any grid, with the missing data drawn as in Feizollahi (2015), section 5.1.3.1."""

from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from controllers.milp.generator import Generator
from controllers.milp.unit_commitment.model import CommitmentProblem
from controllers.milp.unit_commitment.system import GeneratingUnit, Rules, System
from grid_models.arrays import Floats
from grid_models.errors import InputError
from grid_models.grids import Grid, load_grid
from grid_models.grids.power_plants import PowerPlant, power_plants
from grid_models.power_flow import balanced
from grid_models.power_flow.dc import DcNetwork
from grid_models.tables.grid import GridTable
from grid_models.tables.table import NonNegative, Positive, Share, Table, Whole
from grid_models.timeline import Timeline

PERCENT = (71, 65, 62, 60, 58, 58, 60, 64, 73, 80, 82, 83, 82, 80, 79, 79, 83, 91, 90, 88, 85, 84, 79, 74)
"""The day of the thesis's Table 9."""
DAY = tuple(percent / max(PERCENT) for percent in PERCENT)
UP_HOURS = {50: 1, 100: 2, 200: 3, 300: 5, 600: 6, np.inf: 8}
"""The minimum up time of units with a capacity up to each key, in MW."""


class CommitmentTable(Table):
    network: Literal["angles", "sensitivities", "none"] = "angles"
    load_factors: Annotated[tuple[NonNegative, ...], Field(min_length=1, max_length=1000)] = DAY
    load_noise: Share = 0.15
    reserves: tuple[Share, Share, Share] | Literal["contingency"] = (0.0, 0.0, 0.0)
    min_output: Share = 0.0
    ramp_per_h: Positive = 0.5
    max_loading_percent: Positive = 100.0
    seed: Annotated[Whole, Field(ge=0)] = 0


class _Commitment(CommitmentTable):
    grid: str


class _File(Table):
    format: Literal[1] = 1
    commitment: _Commitment


def commitment_problem(grid: Any, **settings: Any) -> CommitmentProblem:
    """A unit commitment problem for the generators of a grid, in MW and hours. See docs/unit-commitment.md.

    Args:
        grid: Whatever `load_grid` takes.
        **settings: The keys of `[commitment]`. `network` is "angles", "sensitivities" or "none". `load_factors` has a
            factor on the saved loads for each hour, from which each load strays by up to the share `load_noise`.
            `reserves` is three shares of demand, or "contingency". `min_output` and `ramp_per_h` are shares of a unit's
            capacity, the second per hour. `max_loading_percent` is in % of each branch's rating. `seed` fixes all that
            is drawn.
    """
    return _problem(load_grid(grid), CommitmentTable.parse(settings, "commitment"))


def read_commitment(document: dict[str, Any], path: Path) -> CommitmentProblem:
    table = _File.parse(document, f"{path}: ").commitment
    try:
        return _problem(load_grid(GridTable.parse({"source": table.grid}, "grid", path.parent).source), table)
    except InputError as error:
        raise InputError(*(f"{path}: {fault}" for fault in error.problems)) from None


def _problem(grid: Grid, table: CommitmentTable) -> CommitmentProblem:
    network = balanced(grid.network())
    plants = power_plants(grid, table.min_output)
    rng = np.random.default_rng(table.seed)
    bus_node = dict(
        zip(network.buses[network.supplied].tolist(), network.electrical_node[network.supplied].tolist(), strict=True)
    )
    units = [
        GeneratingUnit(p.name, _generator(p, table.ramp_per_h, rng), bus_node[p.bus]) for p in plants if p.curve[-1, 0]
    ]
    if not units:
        raise InputError(f"{grid.name}: it has no generator to commit. Give one a max_p_mw and a cost.")
    demand_mw = np.zeros((network.node_count, len(table.load_factors)))
    np.add.at(
        demand_mw, network.electrical_node[network.supplied], _demand_mw(grid, plants, table, rng)[network.supplied]
    )
    if table.reserves == "contingency":
        second, first = sorted([0.0, *(unit.capacity_mw for unit in units)])[-2:]
        reserve_mw = np.outer([first / 2, first / 2, second], np.ones(demand_mw.shape[1]))
    else:
        reserve_mw = np.outer(table.reserves, np.maximum(demand_mw.sum(axis=0), 0))
    lines = None if table.network == "none" else DcNetwork.of(network, table.max_loading_percent)
    system = System(units, demand_mw, Rules(reserve_mw), network=lines, bus_node=bus_node)
    return CommitmentProblem(system, "sensitivities" if table.network == "sensitivities" else "angles")


def _generator(plant: PowerPlant, ramp_per_h: float, rng: np.random.Generator) -> Generator:
    (least, _), (most, full_cost) = plant.curve[[0, -1]].tolist()
    up = next(hours for capacity, hours in UP_HOURS.items() if most <= capacity)
    down = max(up + int(rng.integers(-1, 2)), 1)
    on = bool(rng.random() < 0.8)
    ramp = ramp_per_h * most
    event_cost = max(0.1 * full_cost, 0.0)
    return Generator(
        [(mw, cost) for mw, cost in plant.curve.tolist()],
        ramp_up=ramp,
        ramp_down=ramp,
        start_limit=max(least, ramp),
        stop_limit=max(least, ramp),
        min_up=up,
        min_down=down,
        start_costs=[(0, event_cost)],
        stop_cost=event_cost,
        on=on,
        since=int(rng.integers(1, 2 * (up if on else down) + 1)),
        output=rng.uniform(least, most) * on,
    )


def _demand_mw(grid: Grid, plants: list[PowerPlant], table: CommitmentTable, rng: np.random.Generator) -> Floats:
    """`(buses, hours)`. The saved loads are the peak, and what else is not committed stays as it is saved."""
    hours = Timeline(pd.Timestamp(0, tz="UTC"), 3600, len(table.load_factors))
    factors = (1 + table.load_noise * rng.uniform(-1, 1, (len(grid.net.load), hours.steps))) * table.load_factors
    without = {kind: [plant.label for plant in plants if plant.table == kind] for kind in ("gen", "sgen")}
    per_load = dict(zip(grid.net.load.index, factors, strict=True))
    drawn = grid.elements.as_saved().background(hours, None, per_load, without)
    return drawn.window(0, hours.steps).real / 1000
