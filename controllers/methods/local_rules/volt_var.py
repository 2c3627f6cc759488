"""The voltage-reactive power mode of IEEE 1547-2018, with the default curve of category B."""

import numpy as np

from controllers.fleets.storage.inverters import InverterFleet
from controllers.formulation.limits.ac import bus_powers
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.status import Status
from controllers.methods.method import Method

CURVE_PU = (0.92, 0.98, 1.02, 1.08)
CURVE_SHARE = (-0.44, 0.0, 0.0, 0.44)
"""The reactive power absorbed, over the rating."""
SETTLED = 1e-5
MOST_PASSES = 500


class VoltVar(Method):
    """Inverters follow the curve at their own bus, with priority for reactive power. Other devices are uncontrolled.

    Real inverters settle within seconds, so the first slot gets the steady state of the loop of curves and grid.
    Acting on the last interval's voltage instead would lag, and oscillate on a weak feeder.
    """

    def plan(self, problem: Problem) -> Plan:
        grid_forecast = problem.grid_forecast
        schedules = [fleet.uncontrolled() for fleet in problem.fleets]
        assert grid_forecast is not None
        inverters = [(f, x) for f, x in zip(problem.fleets, schedules, strict=True) if isinstance(f, InverterFleet)]
        share = np.zeros(problem.nodes)
        damping = 0.7
        last_error = np.inf
        for _ in range(MOST_PASSES if inverters else 0):
            first = np.zeros((problem.ports // problem.nodes, problem.nodes, 1))
            for fleet, schedule in inverters:
                q_kvar = schedule[:, 1, 0] = share[fleet.node] * fleet.max_kva
                schedule[:, 0, 0] = -np.minimum(fleet.available_kw[:, 0], np.sqrt(fleet.max_kva**2 - q_kvar**2))
            for member, schedule in zip(problem.fleets, schedules, strict=True):
                member.add_to_totals(schedule[:, :, :1].copy(), first)
            flow = grid_forecast.network.solve(
                grid_forecast.background_kva[:, :1], bus_powers(grid_forecast, first.reshape(-1, 1))
            )
            # With no voltage to read, an inverter stays in its dead band.
            vm_pu = np.nan_to_num(flow.vm_pu[grid_forecast.node_bus, 0], nan=1.0)
            change = np.interp(vm_pu, CURVE_PU, CURVE_SHARE) - share
            if (error := float(np.abs(change).max())) < SETTLED:
                break
            damping = damping if error < 0.98 * last_error else max(damping / 2, 0.02)
            last_error = error
            share += damping * change
        else:
            if inverters:
                return Plan(
                    schedules,
                    Status.UNCHECKED,
                    made_locally=True,
                    notices={"volt-var": "The curves and the grid did not settle."},
                )
        return Plan(schedules, Status.UNCHECKED, made_locally=True)
