"""The limits as they look to some devices while the others cannot be moved."""

from controllers.formulation.limits.linear import Limits
from grid_models.arrays import Floats


class ResidualLimits(Limits):
    """The limits `whole`, less the room that the `fixed` totals take. These alone may break a bound."""

    def __init__(self, whole: Limits, fixed: Floats) -> None:
        self._whole = whole
        self._fixed = fixed
        self._follow()

    def refine(self) -> None:
        self._whole.refine()

    def correct(self, totals: Floats) -> bool:
        exact = self._whole.correct(totals + self._fixed)
        self._follow()
        return exact

    def keep_slopes(self) -> None:
        self._whole.keep_slopes()

    def give_way(self, totals: Floats) -> None:
        self._whole.give_way(totals + self._fixed)

    def second_difference(self, totals: Floats, move: Floats) -> Floats:
        return self._whole.second_difference(totals + self._fixed, move)

    def _follow(self) -> None:
        whole = self._whole
        self.matrix = whole.matrix
        self.tolerance = whole.tolerance
        self.multipliers = whole.multipliers
        self._groups = whole.groups
        room = whole.bound - self.groups.times(self._fixed)
        # Devices that were planned up to a limit may use its tolerance, and that is no call for relief.
        room[(room < 0) & (room > -whole.tolerance) & (whole.bound >= 0)] = 0.0
        self._require(room)
