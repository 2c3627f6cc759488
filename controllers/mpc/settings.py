"""The `[control]` table."""

from collections.abc import Iterable
from typing import Annotated, Any, Literal

from pydantic import Field

from controllers.formulation.objective_names import LOSS_PRICE_PER_MWH
from controllers.methods.registry import find_method
from controllers.methods.spec import MethodSpec
from grid_models.errors import InputError
from grid_models.tables.grid import GridSource, LoadTable
from grid_models.tables.table import Duration, File, Lowered, NonNegative, Number, Positive, Share, Table
from grid_models.tables.time import MOST_SLOTS, MOST_STEPS, TimeTable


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
    gap_percent: Annotated[Positive, Field(le=100)] = 0.1
    estimator: Annotated[Literal["bias", "wls"], Lowered] | None = None
    """By default `wls` if the meters or the model's grid are imperfect, and else `bias` until readings scatter."""
    branch_and_bound: bool = True
    model: ModelTable = Field(default_factory=ModelTable)
    options: dict[str, Any] = Field(default_factory=dict)

    def slots(self, time: TimeTable) -> int:
        """The horizon, in the controller's steps."""
        slots = time.slots(self.step)
        steps = time.timeline(self.step).steps
        if slots > MOST_SLOTS:
            raise InputError(
                f"time.horizon: {slots:,} steps exceed the limit of {MOST_SLOTS:,}. Shorten it, or lengthen the step."
            )
        if steps > MOST_STEPS:
            raise InputError(f"control.step: {steps:,} steps exceed the limit of {MOST_STEPS:,}. Lengthen it.")
        return slots

    def spec(self, agents: Iterable[str]) -> MethodSpec:
        """The method, once it is known to support these agents, the objective and the options."""
        spec = find_method(self.method, agents, self.objective, self.file)
        if self.options or self.file:
            spec.load().Options.parse(self.options, "control.options")
        return spec
