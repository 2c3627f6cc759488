"""What devices do by themselves in the methods that give each a step length of its own."""

from copy import copy

from controllers.fleets.fleet import Fleet
from controllers.formulation.problem import Problem
from grid_models.arrays import Floats


def step_each(fleet: Fleet, target: Floats, prices: Floats, steps: Floats, shortfall_penalty: float) -> Floats:
    """Each device's minimiser of `cost + prices . x + |x - target|^2 / (2 step)`, for `steps` `(devices,)`."""
    # A fleet scales its devices' steps by their ratings, so a copy carries the steps in that place.
    scaled = copy(fleet)
    schedule = fleet.idle()
    scaled.rating_kw = steps
    scaled.prox(target, prices, 1.0, shortfall_penalty, schedule)
    return schedule


def fix_directions(problem: Problem, schedules: list[Floats]) -> bool:
    """`Fleet.fix_directions` for all. If True, the iteration must go on."""
    changed = [fleet.fix_directions(x) for fleet, x in zip(problem.fleets, schedules, strict=True)]
    return any(changed)


def finish(problem: Problem, schedules: list[Floats]) -> list[Floats]:
    """The last thing that a plan goes through, in place: `Fleet.free_directions`, and rest for unsupplied devices.

    Those were planned outside the grid's limits, and their line may come back before the controller hears of it.
    """
    for fleet, schedule in zip(problem.fleets, schedules, strict=True):
        if (grid_forecast := problem.grid_forecast) is not None:
            fleet.cut_back(schedule, grid_forecast.network.supplied[grid_forecast.node_bus[fleet.node]].astype(float))
        fleet.free_directions(schedule)
    return schedules
