"""What is proven of a plan in which some export pays more than import costs."""

import numpy as np

from controllers.communication.members import some_names
from controllers.formulation.duality import set_bound
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.sites.billing import planning_prices
from controllers.formulation.status import Status


def allow_for_inversions(problem: Problem, plan: Plan) -> None:
    """Give `plan` its true cost, and lower its bound by the most that the meters could gain in the other direction."""
    grid_forecast = problem.grid_forecast
    meters = problem.objective.meters
    if grid_forecast is None or (sites := grid_forecast.sites) is None or meters is None or not problem.objective.money:
        return
    gain = (sites.export_per_mwh - sites.import_per_mwh)[meters.site].clip(0.0) * grid_forecast.window.hours / 1e3
    if not gain.any():
        return
    other_side = np.where(planning_prices(sites)[0] > sites.import_per_mwh, 1.0, -1.0)[meters.site]
    least, most = map(meters.net_kw, problem.power_bounds)
    reach_kw = np.where(
        other_side > 0, np.minimum(most, meters.limits.bound[0]), -np.maximum(least, -meters.limits.bound[1])
    )
    totals = problem.totals(plan.schedules)
    crossed_kw = (other_side * meters.net_kw(totals)).clip(0.0)
    possible = gain * np.maximum(reach_kw, crossed_kw)
    if not possible.any():
        return
    plan.objective -= float(np.vdot(gain, crossed_kw))
    if np.isfinite(plan.gap_percent):
        set_bound(plan, plan.bound - float(possible.sum()), problem.scale(plan.objective, totals))
    else:
        plan.bound -= float(possible.sum())
    if plan.status == Status.OPTIMAL and plan.gap_percent > problem.gap_percent:
        plan.status = Status.LOCAL_OPTIMUM
    names = [sites.names[site] for site in meters.site]
    plan.notices["export-above-import"] = (
        f"Export pays more than import costs at {some_names(names, possible.any(axis=1))}. In such slots the plan "
        "counts with the price of one direction only, and the gap includes what the other could gain."
    )
