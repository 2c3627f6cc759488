"""One window of the closed loop as a commitment problem, corrected by the AC power flow."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from controllers.fleets.dispatchable.connection import ConnectionFleet
from controllers.fleets.dispatchable.generators import GeneratorFleet
from controllers.formulation.problem import Problem, total_power_bounds
from controllers.milp.generator import Generator
from controllers.milp.problem import Solution
from controllers.milp.unit_commitment.system import GeneratingUnit, Rules, Source, System
from grid_models.arrays import Floats
from grid_models.power_flow import Flow, balanced
from grid_models.power_flow.dc import DcNetwork, largest_by_line

MARGIN = 0.005
"""The share of a rating that a corrected limit leaves free."""
NEAR = 0.7
"""From this share of its rating, a line's limit is corrected."""


class CommitmentWindow:
    """The external grids are one source at the price of energy. Wind and PV are sources that cost nothing."""

    def __init__(self, problem: Problem, lines: DcNetwork, reserves: Sequence[float]) -> None:
        assert problem.grid_forecast is not None
        self.problem = problem
        self.grid_forecast = problem.grid_forecast
        self.lines = lines
        network = self.grid_forecast.network
        slots = problem.slots
        self.slack = int(network.slack_nodes[0])
        self.node = network.electrical_node[self.grid_forecast.node_bus]
        self.demand_mw = np.zeros((lines.nodes, slots))
        np.add.at(
            self.demand_mw,
            network.electrical_node[network.supplied],
            self.grid_forecast.background_kva.real[network.supplied] / 1000,
        )
        reserve_mw = np.outer(reserves, np.maximum(self.demand_mw.sum(axis=0), 0.0))
        self.rules = Rules(reserve_mw, self.grid_forecast.window.hours)
        self.units = list[GeneratingUnit]()
        self.sources = list[Source]()
        self.connection: ConnectionFleet | None = None
        for fleet in problem.fleets:
            if isinstance(fleet, ConnectionFleet):
                self.connection = fleet
            elif isinstance(fleet, GeneratorFleet):
                units = zip(fleet.names, fleet.units, self.node[fleet.node].tolist(), strict=True)
                self.units += [GeneratingUnit(name, _in_mw(unit), node) for name, unit, node in units if node >= 0]
            else:
                made_mw = np.maximum(-fleet.uncontrolled()[:, 0], 0.0) / 1000
                placed = zip(fleet.names, made_mw, self.node[fleet.node].tolist(), strict=True)
                self.sources += [Source(name, 0 * mw, mw, node) for name, mw, node in placed if node >= 0]

    def flow(self, schedules: Sequence[Floats]) -> Flow:
        grid_forecast = self.grid_forecast
        device_kva = np.zeros_like(self.grid_forecast.background_kva)
        device_kva[grid_forecast.node_bus] = self.problem.totals(schedules)[: self.problem.nodes]
        return grid_forecast.network.solve(grid_forecast.background_kva, device_kva)

    def system(self, schedules: Sequence[Floats], flow: Flow) -> System:
        """With the losses of `flow`, that of these schedules, and with limits less what the DC flows miss of it."""
        fed_mw = -self.demand_mw - self._by_node(self.problem.totals(schedules))
        demand_mw = self.demand_mw.copy()
        demand_mw[self.slack] += np.nan_to_num(flow.import_kw / 1000 + fed_mw.sum(axis=0))
        network = self.grid_forecast.network
        bus_node = dict(
            zip(*(at[network.supplied].tolist() for at in (network.buses, network.electrical_node)), strict=True)
        )
        sources = [*self.sources, *self._exchange(demand_mw)]
        return System(self.units, demand_mw, self.rules, sources, self._corrected(fed_mw, flow), bus_node)

    def schedules(self, solution: Solution) -> list[Floats]:
        made = [fleet.idle() for fleet in self.problem.fleets]
        for fleet, schedule in zip(self.problem.fleets, made, strict=True):
            for device, name in enumerate(fleet.names):
                if fleet is not self.connection and name in solution:
                    schedule[device, 0] -= 1000 * solution[name]["power"] * solution[name].get("on", 1.0)
        return made

    def _by_node(self, totals_kw: Floats) -> Floats:
        summed = np.zeros(self.demand_mw.shape)
        np.add.at(summed, self.node[self.node >= 0], totals_kw[: self.problem.nodes][self.node >= 0] / 1000)
        return summed

    def _flows(self, fed_mw: Floats) -> Floats:
        balanced = fed_mw.copy()
        balanced[self.slack] -= fed_mw.sum(axis=0)
        return self.lines.flows(balanced)

    def _corrected(self, fed_mw: Floats, flow: Flow) -> DcNetwork:
        lines = self.lines
        rated = np.flatnonzero(np.isfinite(self.lines.high_mw))
        low = lines.low_mw.copy()
        high = lines.high_mw.copy()
        half = (high[rated] - low[rated]) / 2
        middle = (high[rated] + low[rated]) / 2
        loading = largest_by_line(balanced(flow.network), np.nan_to_num(abs(flow.current)))[rated]
        loading /= self.grid_forecast.operating_limits.max_loading_percent
        missed = loading - abs(self._flows(fed_mw)[rated] - middle[:, None]) / half[:, None]
        cut = half * np.minimum(np.where(loading > NEAR, missed + MARGIN, 0.0).max(axis=1).clip(0.0), 0.7)
        low[rated] = low[rated] + cut
        high[rated] = high[rated] - cut
        # A line that no output could bring within its limit must not make the whole window infeasible.
        least, most = (-self._by_node(kw) for kw in total_power_bounds(self.problem.fleets, self.problem.nodes)[::-1])
        at = np.flatnonzero((most > least).any(axis=1))
        factors = self._flows((np.arange(lines.nodes)[:, None] == at).astype(float))
        base = self._flows(least - self.demand_mw)
        output_range = (most - least)[at]
        lowest, highest = (base + side(factors, 0.0) @ output_range for side in (np.minimum, np.maximum))
        lowest = lowest.max(axis=1, initial=-np.inf)
        highest = highest.min(axis=1, initial=np.inf)
        swing = 0.2 * (abs(factors) @ output_range).max(axis=1, initial=0.0) + 0.01 * np.maximum(
            abs(lowest), abs(highest)
        )
        return replace(
            lines,
            low_mw=np.where(highest < low, highest - swing, low),
            high_mw=np.where(lowest > high, lowest + swing, high),
        )

    def _exchange(self, demand_mw: Floats) -> list[Source]:
        """Import and export, and beyond a connection's limits more of each at its fees."""
        hours = self.grid_forecast.window.hours
        buy = self.grid_forecast.price_per_mwh
        zero = np.zeros(self.problem.slots)
        total = demand_mw.sum(axis=0)
        capacity = sum(p.capacity_mw for ps in (self.units, self.sources) for p in ps)
        most = np.maximum(total, 0.0)
        deepest = np.minimum(total - capacity, 0.0)
        if self.connection is None:
            return [Source("(exchange)", deepest, most, self.slack, hours * buy)]
        tariff = self.connection.tariff(buy)
        into, out = np.array(self.connection.limits_kw) / 1000
        sell = np.minimum(tariff.sell, buy)
        bought = np.minimum(most, into)
        sold = np.maximum(deepest, -out)
        offers = {
            "(import)": (zero, bought, buy),
            "(export)": (sold, zero, sell),
            "(shortage)": (zero, most - bought, tariff.shortage),
            "(surplus)": (deepest - sold, zero, -tariff.surplus),
        }
        return [
            Source(name, low, high, self.slack, hours * price, spare=name in ("(shortage)", "(surplus)"))
            for name, (low, high, price) in offers.items()
        ]


def _in_mw(unit: Generator) -> Generator:
    powers = {key: getattr(unit, key) / 1000 for key in ("ramp_up", "ramp_down", "start_limit", "stop_limit", "output")}
    return replace(unit, curve=[(kw / 1000, cost) for kw, cost in unit.curve], **powers)
