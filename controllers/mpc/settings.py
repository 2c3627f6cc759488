"""The `[control]` table."""

import math
from collections.abc import Iterable
from typing import Annotated, Any, Literal, get_args

from pydantic import BeforeValidator, Field

from controllers.formulation.envelopes.sharing import Sharing
from controllers.formulation.objective_names import LOSS_PRICE_PER_MWH
from controllers.methods.registry import find_method
from controllers.methods.spec import MethodSpec
from grid_models.errors import InputError
from grid_models.tables.grid import GridSource, LoadTable
from grid_models.tables.table import Duration, File, Lowered, NonNegative, Number, Positive, Share, Table, duration_text
from grid_models.tables.time import MOST_SLOTS, MOST_STEPS, TimeTable

USUAL_SLOTS = 150
USUAL_STEPS_S = (10, 30, 60, 300, 900, 1800, 3600)


def _sharing(value: Any) -> Any:
    value = value.strip().lower() if isinstance(value, str) else value
    if not isinstance(value, bool) and value not in get_args(Sharing):
        raise ValueError(f'{value!r} is not known. Write true, false, "equal" or "total"')
    return value


class ModelTable(Table):
    """`[control.model]`: where the controller's model differs from the plant."""

    grid: GridSource | None = None
    load: LoadTable | None = None
    """The controller's own forecast of the loads."""
    impedance_factor: Annotated[Number, Field(ge=0.1, le=10)] = 1.0
    """On the series impedances of the model's lines and transformers."""
    unbalanced: bool | None = None
    """False plans on the balanced equivalent of an unbalanced plant."""


class ControlTable(Table):
    method: Annotated[str, Lowered] = "admm"
    file: File | None = None
    objective: Annotated[Literal["cost", "flatten", "losses", "losses+cost"], Lowered] = "cost"
    loss_price_per_mwh: NonNegative = LOSS_PRICE_PER_MWH
    forecast: Annotated[Literal["perfect", "persistence", "noisy"], Lowered] = "perfect"
    noise: Share = 0.2
    step: Duration | None = None
    correct_every: Duration | None = None
    """The period of the fast correction between plans. Without it there is none."""
    gap_percent: Annotated[Positive, Field(le=100)] = 0.1
    estimator: Annotated[Literal["bias", "wls"], Lowered] | None = None
    """By default `wls` if the meters or the model's grid are imperfect, and else `bias` until readings scatter."""
    branch_and_bound: bool = True
    curtailment: Annotated[Literal["least", "equal"], Lowered] = "least"
    curtail_at_negative_price: bool = False
    """For generators outside all sites. At a site they always may."""
    envelopes: Annotated[bool | Sharing, BeforeValidator(_sharing)] = False
    """Whether to work out the sites' operating envelopes, and how to share them out. True is "equal"."""
    envelope_power_factor: Annotated[Number, Field(ge=0.5, le=1)] = 1.0
    """Within its envelope, a site may add reactive power of either sign down to this power factor."""
    model: ModelTable = Field(default_factory=ModelTable)
    options: dict[str, Any] = Field(default_factory=dict)

    def slots(self, time: TimeTable) -> int:
        """The horizon, in the controller's steps."""
        slots = time.slots(self.step)
        steps = time.timeline(self.step).steps
        step_s = self.step or time.step
        if slots > MOST_SLOTS:
            raise InputError(
                f"time.horizon: {slots:,} steps exceed the limit of {MOST_SLOTS:,}. Shorten it, or lengthen the step. "
                f"To keep both, plan less often and correct in between: {self.two_rates(time)}."
            )
        if self.correct_every and step_s % self.correct_every:
            raise InputError(
                f"control.correct_every: plans are made every {duration_text(step_s)}, which must be a whole number of "
                f"corrections ({duration_text(self.correct_every)}). Change it, or control.step."
            )
        if steps > MOST_STEPS:
            raise InputError(f"control.step: {steps:,} steps exceed the limit of {MOST_STEPS:,}. Lengthen it.")
        return slots

    def two_rates(self, time: TimeTable) -> str:
        """The keys for plans of a usual size, and corrections at the present rate."""
        period_s = self.correct_every or max(self.step or 0, time.step)
        least_s = max(time.horizon / USUAL_SLOTS, (self.step or time.step) + 1)
        fitting = (step_s for step_s in USUAL_STEPS_S if step_s >= least_s and not step_s % period_s)
        step_s = next(fitting, period_s * math.ceil(least_s / period_s))
        return f'set control.step = "{duration_text(step_s)}" and control.correct_every = "{duration_text(period_s)}"'

    def spec(self, agents: Iterable[str]) -> MethodSpec:
        """The method, once it is known to support these agents, the objective and the options."""
        spec = find_method(self.method, agents, self.objective, self.file)
        if self.options or self.file:
            spec.load().Options.parse(self.options, "control.options")
        return spec
