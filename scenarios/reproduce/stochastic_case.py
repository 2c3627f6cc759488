"""A microgrid like that of Camisa and Notarstefano's Section V-B. The paper gives its size, and the rest is ours."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from controllers.fleets.dispatchable.generators import GeneratorFleet
from controllers.fleets.dispatchable.loads import CurtailableLoadFleet
from controllers.fleets.fleet import Fleet, PriceContext
from controllers.fleets.storage.batteries import BatteryFleet
from controllers.methods.stochastic_primal.units import connection_block, device_blocks, join_balance, recourse_block
from controllers.milp.block import Block
from controllers.milp.generator import Generator
from controllers.milp.problem import BlockProblem, Solution
from grid_models.arrays import Floats
from grid_models.tariff import Tariff
from grid_models.timeline import Timeline
from grid_models.weather.days import HOURS
from grid_models.weather.sources import history

_HOUR = np.arange(HOURS)
BUY_PER_MWH = np.interp(_HOUR, [0, 4, 8, 13, 19, 23], [95, 75, 160, 105, 210, 110])
TARIFF = Tariff(BUY_PER_MWH, 0.5 * BUY_PER_MWH, shortage_fee=200, surplus_fee=20)
DEMAND = np.interp(_HOUR, [0, 4, 8, 12, 16, 19, 23], [0.5, 0.4, 0.75, 0.85, 0.75, 1.0, 0.6])


def summer_days() -> tuple[Floats, Floats]:
    """SimBench's sun and wind from May to August, `(days, 2, 24)`: to plan with, and every third week held out."""
    start = Timeline(pd.Timestamp("2016-07-01", tz="Europe/Berlin"), 3600, HOURS)
    sun, wind = (history(weather, None, None, start, []) for weather in ("sun", "wind"))
    summer = sun.apart(int(sun.date[182])) <= 61
    held = sun.date // 7 % 3 == 0
    both = np.stack([sun.values, wind.values], axis=1)
    return both[summer & ~held], both[summer & held]


@dataclass(frozen=True)
class StochasticCase:
    fleets: list[Fleet]
    fixed_kw: Floats
    peak_kw: Floats
    """Of all solar and of all wind generators."""
    exchange_kw: float

    @staticmethod
    def drawn(size: int, seed: int) -> "StochasticCase":
        """`size` generators, as many stores and fixed loads, and three times as many curtailable loads."""
        rng = np.random.default_rng(seed)

        def placed(kind: str, count: int) -> tuple[list[str], np.ndarray]:
            return [f"{kind}{k}" for k in range(count)], np.zeros(count, np.int64)

        def demand_kw(count: int) -> Floats:
            return rng.uniform(10, 30, (count, 1)) * DEMAND * rng.uniform(0.9, 1.1, (count, HOURS))

        max_kwh = rng.uniform(30, 90, size)
        stored_kwh = max_kwh * rng.uniform(0.2, 0.8, size)
        efficiency = rng.uniform(0.88, 0.96, size)
        fleets = [
            GeneratorFleet(*placed("generator", size), [_generator(rng) for _ in range(size)], HOURS),
            BatteryFleet(
                *placed("store", size),
                HOURS,
                1.0,
                max_kwh / 3,
                max_kwh,
                stored_kwh,
                efficiency,
                0.1 * max_kwh,
                wear_per_mwh=10,
            ),
            CurtailableLoadFleet(*placed("load", 3 * size), demand_kw(3 * size), rng.uniform(0.15, 0.4, 3 * size), 0.3),
        ]
        peak_kw = np.array([rng.uniform(10, 30, 2 * size).sum(), rng.uniform(20, 60, -(-3 * size // 4)).sum()])
        return StochasticCase(fleets, demand_kw(size).sum(axis=0), peak_kw, 25.0 * size)

    def problem(self, days: Floats) -> BlockProblem:
        """(16), with `days`, `(scenarios, 2, 24)`, as its scenarios."""
        blocks: list[Block] = [
            block for fleet in self.fleets for block in device_blocks(fleet, PriceContext(shortfall_penalty=10.0))
        ]
        blocks.append(connection_block("grid", TARIFF, 1.0, *np.full((2, HOURS), self.exchange_kw)))
        for block in blocks:
            join_balance(block, len(days))
        free_kw = self.peak_kw @ days - self.fixed_kw
        return BlockProblem(
            [*blocks, recourse_block("recourse", TARIFF, 1.0, len(days), HOURS)], {"balance": (free_kw, free_kw)}
        )

    def shortage_kw(self, solution: Solution, days: Floats) -> Floats:
        """`(days, 24)`, negative for a surplus."""
        return sum(values.get("p_kw", 0.0) for values in solution.values()) + self.fixed_kw - self.peak_kw @ days

    def cost_on(self, solution: Solution, days: Floats) -> Floats:
        """`(days,)`: what the schedule costs on each of them, with its recourse."""
        blocks = self.problem(days[:1]).blocks[:-1]
        own = sum(block.milp.cost @ block.vector(solution[block.name]) + block.milp.constant for block in blocks)
        return own + TARIFF.imbalance_cost(self.shortage_kw(solution, days)).sum(axis=1)


def _generator(rng: np.random.Generator) -> Generator:
    most_kw = rng.uniform(30, 80)
    on = bool(rng.integers(2))
    kw = np.linspace(rng.uniform(0.25, 0.45), 1, 4) * most_kw
    cost = 0.02 * most_kw + rng.uniform(0.06, 0.14) * kw + 0.03 * kw**2 / most_kw
    ramp_kw = rng.uniform(0.3, 0.6) * most_kw
    up, down = rng.integers(2, 6, 2).tolist()
    return Generator(
        list(zip(kw, cost, strict=True)),
        ramp_kw,
        ramp_kw,
        min_up=up,
        min_down=down,
        start_costs=[(1, rng.uniform(0.02, 0.06) * most_kw)],
        stop_cost=0.01 * most_kw,
        on=on,
        since=int(rng.integers(1, 6)),
        output=on * rng.uniform(kw[0], most_kw),
    )
