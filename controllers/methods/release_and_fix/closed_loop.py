"""Release-and-fix in closed loop: the commitment rolls on, and every dispatch is checked by AC power flow."""

import time
from dataclasses import asdict
from typing import TYPE_CHECKING

import numpy as np

from controllers.cluster import open_client
from controllers.communication.members import Members
from controllers.errors import SolverError
from controllers.fleets.dispatchable.generators import GeneratorFleet
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.status import Status
from controllers.methods.method import Method
from controllers.methods.release_and_fix.method import CommitmentWarmStart, Count, Options, ReleaseAndFix
from controllers.methods.release_and_fix.partition import find_regions
from controllers.methods.release_and_fix.window import CommitmentWindow
from controllers.milp.result import BlockResult, gap_percent
from controllers.milp.unit_commitment.check import schedule_cost, schedule_faults
from controllers.milp.unit_commitment.system import System
from grid_models.errors import InputError
from grid_models.power_flow import Flow, balanced
from grid_models.power_flow.dc import DcNetwork
from grid_models.state import State
from grid_models.tables.table import Share

if TYPE_CHECKING:
    from distributed import Client

MOST_PASSES = 3


class _Options(Options):
    cycles: Count = 1
    cuts: bool = False
    reserves: tuple[Share, Share, Share] = (0.0, 0.0, 0.0)
    warm_start: bool = True


class RollingCommitment(Method):
    Options = _Options
    handles_integers = True
    _client: "Client | None" = None
    _memory: tuple[float, CommitmentWarmStart] | None = None
    """With the start of its window."""

    def why_not_resumable(self) -> str | None:
        return "it keeps a dask cluster" if self.options.workers or self.options.scheduler else None

    def state(self) -> State:
        return {} if self._memory is None else {"start_s": self._memory[0], "warm_start": asdict(self._memory[1])}

    def restore(self, state: State) -> None:
        if state:
            self._memory = state["start_s"], CommitmentWarmStart(**state["warm_start"])

    def plan(self, problem: Problem) -> Plan:
        if (grid_forecast := problem.grid_forecast) is None:
            raise InputError("release-and-fix needs a grid. Run it in a scenario, or use gridloop solve.")
        lines = DcNetwork.of(
            balanced(grid_forecast.network), grid_forecast.operating_limits.max_loading_percent, join_slacks=True
        )
        window = CommitmentWindow(problem, lines, self.options.reserves)
        best = None
        schedules = list(problem.start or [fleet.safe() for fleet in problem.fleets])
        flow = window.flow(schedules)
        for _ in range(MOST_PASSES):
            system = window.system(schedules, flow)
            result = self._commit(problem, system)
            if result.solution is None or schedule_faults(system, result.solution):
                break
            schedules = window.schedules(result.solution)
            flow = window.flow(schedules)
            excess = _excess(window, flow)
            if best is None or excess < best[0]:
                best = excess, schedules, flow, gap_percent(schedule_cost(system, result.solution), result.bound)
            if excess <= 0 or excess > best[0] or time.monotonic() > problem.deadline or self.channel.spent:
                break
        if best is None:
            raise SolverError(" ".join(["no schedule meets the reserves and line limits.", *result.notes]).rstrip("."))
        _, schedules, flow, gap = best
        for fleet in problem.fleets:
            if isinstance(fleet, GeneratorFleet):
                fleet.use_exact_costs()
        if window.connection is not None and flow.converged[0]:
            window.connection.scheduled_kw = float(flow.import_kw[0])
        status = Status.OPTIMAL if gap <= problem.gap_percent else Status.FEASIBLE
        notices = _notices(window, flow)
        gap = gap if np.isfinite(gap) else np.nan
        return Plan(
            schedules,
            Status.OVERLOADED if notices else status,
            problem.cost(schedules),
            np.nan,
            gap,
            notices,
            integral=True,
        )

    def _commit(self, problem: Problem, system: System) -> BlockResult:
        assert problem.grid_forecast is not None
        options = self.options
        network = problem.grid_forecast.network
        slots = problem.grid_forecast.window
        if self._client is None and (options.workers or options.scheduler):
            self._client = self.hold(open_client(options.scheduler, options.workers))
        try:
            regions = find_regions(system, options.regions, cut_off=network.buses[~network.supplied].tolist())
        except InputError as error:
            raise InputError(*(f"control.options.{fault}" for fault in error.problems)) from None
        # For outages, a region stands at its first bus.
        region = np.where(network.supplied, regions.of_node[network.electrical_node], -1)
        at = np.array([np.argmax(region == number) for number in range(regions.count)])
        members = Members([f"region {number + 1}" for number in range(regions.count)], at, network)
        memory = None
        if self._memory is not None and options.warm_start:
            memory = self._memory[1].shifted(round((slots.start_s - self._memory[0]) / slots.step_s), slots.slots)
        shared = {key: getattr(options, key) for key in Options.model_fields}
        method = ReleaseAndFix(**shared, gap_percent=problem.gap_percent, seed=self.channel.seed)
        deadline = time.perf_counter() + problem.deadline - time.monotonic()
        result, memory = method.coordinate(system, regions, self.channel, deadline, self._client, memory, members)
        if memory is not None:
            self._memory = slots.start_s, memory
        return result


def _excess(window: CommitmentWindow, flow: Flow) -> float:
    """By how many percent the slot that will be run overloads its worst branch."""
    if not flow.converged[0]:
        return np.inf
    return (
        float(flow.loading_percent[:, 0].max(initial=0.0)) - window.grid_forecast.operating_limits.max_loading_percent
    )


def _notices(window: CommitmentWindow, flow: Flow) -> dict[str, str]:
    if not flow.converged[0]:
        return {"overload": "The dispatch has no AC power flow solution."}
    if _excess(window, flow) <= 0:
        return {}
    network = flow.network
    worst = int(flow.loading_percent[:, 0].argmax())
    branch = f"{network.branch_kind[worst]} {network.branch_index[worst]}"
    return {"overload": f"The dispatch loads {branch} to {flow.loading_percent[worst, 0]:.1f} % in the AC power flow."}
