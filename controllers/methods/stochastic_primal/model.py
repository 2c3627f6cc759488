"""One window of the closed loop as the two-stage problem (16), with the grid's limits as further shared rows."""

import numpy as np

from controllers.communication.members import Members
from controllers.fleets.dispatchable.connection import ConnectionFleet
from controllers.fleets.dispatchable.generators import GeneratorFleet
from controllers.fleets.dispatchable.loads import CurtailableLoadFleet
from controllers.formulation.limits.ac import bus_powers
from controllers.formulation.problem import SOFT_LIMIT_FACTOR, Problem
from controllers.methods.stochastic_primal.renewables import surprise_kw
from controllers.methods.stochastic_primal.units import connection_block, device_blocks, join_balance, recourse_block
from controllers.milp.block import Block
from controllers.milp.problem import BlockProblem, Solution
from grid_models.arrays import Floats
from grid_models.tariff import Tariff

# No device can have these names, which TOML and JSON would have to escape.
RECOURSE = "\0recourse"
EXCESS = "\0excess"
CONNECTION = "\0connection"


class TwoStage:
    """The agents are the devices, fleet after fleet, and last a connection at the one price if none is among them."""

    def __init__(self, problem: Problem) -> None:
        assert problem.grid_forecast is not None
        self.hours = problem.grid_forecast.window.hours
        self.grid_forecast = problem.grid_forecast
        self.problem = problem
        self.connection = next((fleet for fleet in problem.fleets if isinstance(fleet, ConnectionFleet)), None)
        buy = self.grid_forecast.price_per_mwh
        devices = Members.of(problem)
        self.tariff = Tariff(buy, buy)
        self.members = devices
        if self.connection is not None:
            self.tariff = self.connection.tariff(buy)
        elif devices.bus is not None:
            self.members = Members([*devices.names, "connection"], np.append(devices.bus, 0), devices.network)
        self._supplied = self.grid_forecast.network.supplied[self.grid_forecast.node_bus]
        self._surprise_kw = surprise_kw(problem, self.connection, self._supplied)
        self._ratios = [
            fleet.kvar_per_kw[:, 0] if isinstance(fleet, CurtailableLoadFleet) else np.zeros(len(fleet))
            for fleet in problem.fleets
        ]

    def base_kw(self, totals: Floats) -> Floats:
        """`(slots,)`: what the connection supplies beyond the devices' `totals`, with the losses of their AC flow."""
        flow = self.grid_forecast.network.solve(
            self.grid_forecast.background_kva, bus_powers(self.grid_forecast, totals)
        )
        beyond_kw = flow.import_kw - self._supplied @ totals[: self.problem.nodes]
        return np.where(flow.converged, beyond_kw, self.grid_forecast.base_kw)

    def blocks(self, totals: Floats) -> BlockProblem:
        """The problem, with the losses of `totals` and the limits as they stand."""
        problem = self.problem
        limits = self.problem.limits
        scenarios = len(self._surprise_kw)
        free_kw = self._surprise_kw - self.base_kw(totals)
        reach = (
            np.maximum(limits.matrix, 0.0) @ problem.power_bounds[1]
            + np.minimum(limits.matrix, 0.0) @ problem.power_bounds[0]
        )
        row, slot = np.nonzero(reach > limits.bound)
        blocks = []
        for fleet, ratios in zip(problem.fleets, self._ratios, strict=True):
            if fleet is self.connection:
                blocks.append(self._connection_block(fleet.names[0], free_kw))
                continue
            for block, node, ratio in zip(device_blocks(fleet, problem.price_context), fleet.node, ratios, strict=True):
                if self._supplied[node]:
                    join_balance(block, scenarios)
                if len(row):
                    slope = limits.matrix[row, node] + (
                        ratio * limits.matrix[row, problem.nodes + node] if ratio else 0
                    )
                    block.contribute("limits", slope * block["p_kw"][slot])
                blocks.append(block)
        if self.connection is None:
            blocks.append(self._connection_block(CONNECTION, free_kw))
        blocks.append(recourse_block(RECOURSE, self.tariff, self.hours, scenarios, problem.slots))
        rows: dict[str, tuple[Floats | None, Floats]] = {"balance": (free_kw, free_kw)}
        if len(row):
            # Every limit is priced, since a unit that must run can leave one out of reach.
            excess = Block(EXCESS)
            steepest = np.abs(limits.matrix).max(axis=1, initial=1e-12)[row]
            beyond_kw = excess.variable("beyond_kw", len(row))
            excess.minimise(SOFT_LIMIT_FACTOR * problem.shortfall_penalty * beyond_kw)
            excess.contribute("limits", -steepest * beyond_kw)
            blocks.append(excess)
            rows["limits"] = None, limits.bound[row, slot]
        return BlockProblem(blocks, rows)

    def _connection_block(self, name: str, free_kw: Floats) -> Block:
        """It schedules no more than the devices could ever need or spare."""
        least_kw, most_kw = (side[: self.problem.nodes].sum(axis=0) for side in self.problem.power_bounds)
        most_import, most_export = (np.inf, np.inf) if self.connection is None else self.connection.limits_kw
        import_kw = np.clip(1.1 * (most_kw - free_kw.min(axis=0)) + 1, 0.0, most_import)
        export_kw = np.clip(1.1 * (free_kw.max(axis=0) - least_kw) + 1, 0.0, most_export)
        block = connection_block(name, self.tariff, self.hours, import_kw, export_kw)
        join_balance(block, len(free_kw))
        return block

    def guess(self, blocks: BlockProblem, schedules: list[Floats]) -> list[Floats]:
        """A vector for each agent in which only the power is filled in."""
        totals = self.problem.totals(schedules)
        vectors = []
        export_kw = (
            self._surprise_kw.mean(axis=0) - self.grid_forecast.base_kw - totals[: self.problem.nodes].sum(axis=0)
        )
        powers = [
            export_kw if fleet is self.connection else device[0]
            for fleet, schedule in zip(self.problem.fleets, schedules, strict=True)
            for device in schedule
        ]
        for block, p_kw in zip(blocks.blocks[: len(self.members)], [*powers, export_kw], strict=False):
            vectors.append(np.zeros(block.size))
            vectors[-1][block.columns["p_kw"]] = p_kw
        return vectors

    def schedules(self, solution: Solution) -> list[Floats]:
        """The fleets' schedules. The connection and the generators are told that these are theirs."""
        schedules = [fleet.idle() for fleet in self.problem.fleets]
        for fleet, schedule, ratios in zip(self.problem.fleets, schedules, self._ratios, strict=True):
            p_kw = np.array([solution[name]["p_kw"] for name in fleet.names])
            if isinstance(fleet, ConnectionFleet):
                fleet.scheduled_kw = -float(p_kw[0, 0])
                continue
            if isinstance(fleet, GeneratorFleet):
                p_kw *= np.array([solution[name]["on"] for name in fleet.names])
                fleet.use_exact_costs()
            schedule[:, 0] = p_kw
            schedule[:, 1:] = (ratios[:, None] * p_kw)[:, None]
        return schedules
