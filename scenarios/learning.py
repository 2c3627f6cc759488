"""The way to a Gymnasium environment, which can be imported without Gymnasium."""

from collections.abc import Mapping
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from grid_models.errors import InputError
from scenarios.scenario import Source

if TYPE_CHECKING:
    from scenarios.environment import ScenarioEnv


def make_env(
    scenario: Source, *, changes: Mapping[str, Any] | None = None, penalties: Mapping[str, float] | None = None
) -> "ScenarioEnv":
    """A scenario as a Gymnasium environment, in which a policy takes the controller's place. See docs/other-worlds.md.

    An episode is the whole study, and `reset(seed=3)` gives the days of a run with that seed. `info` holds the figures
    of the run's summary so far.

    Args:
        scenario: A scenario file, a bundled example's name, a results folder, or a dict of the file's tables.
        changes: Values by dotted key, in that key's unit, as in `{"ev.count": 20}`.
        penalties: In currency per unit of a figure of the summary. The reward is minus the step's cost and penalties.
            By default 10 for `violation_steps`, and 1 for `unserved_kwh` and for `discomfort_kelvin_hours`.
    """
    if find_spec("gymnasium") is None:
        raise InputError("An environment needs Gymnasium. Install it with: pip install 'gridloop[gymnasium]'")
    from scenarios.environment import ScenarioEnv

    return ScenarioEnv(scenario, changes, penalties)
