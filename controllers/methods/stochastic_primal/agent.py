"""One block as an agent: its private set and cost, and its answers to a curve of prices on its amounts."""

from functools import cached_property

import numpy as np
from scipy import sparse

from controllers.methods.stochastic_primal.curves import Curve, CurveColumns
from controllers.milp.block import Milp
from controllers.milp.highs import HighsModel, HighsSolution
from grid_models.arrays import Floats
from grid_models.errors import InputError

SLACK = 1e-7
GAP_PERCENT = 0.01


class EmptyBlockError(Exception):
    """A block has no feasible point."""


class PrimalAgent:
    """`matrix`, `(amounts, variables)`, gives its amounts."""

    def __init__(self, name: str, milp: Milp, matrix: sparse.csr_array) -> None:
        self.name = name
        self.milp = milp
        self.matrix = matrix
        self._whole = np.flatnonzero(milp.integer)
        self._models: dict[tuple[int, bool], CurveColumns] = {}

    def cost(self, x: Floats) -> float:
        return float(self.milp.cost @ x) + self.milp.constant

    def relaxed(self, curve: Curve) -> tuple[Floats, Floats]:
        """The optimum of the linear relaxation, and the curve's slope there."""
        pieces = self._priced(curve, integer=False)
        return self._point(pieces.model.solve()), pieces.slope()

    def respond(self, curve: Curve, like: Floats | None = None) -> Floats:
        """The best point of its set. With `like`, it keeps that point's integers unless better ones come for free."""
        if (x := self.made_whole(self.relaxed(curve)[0])) is not None:
            return x
        if like is None:
            like = self._point(self._priced(curve, integer=True).model.solve(gap_percent=GAP_PERCENT))
        model = self._models[curve.kinks.shape[1], False].model
        whole = self._whole
        model.set_bounds(whole, like[whole], like[whole])
        x = model.solve().x
        model.set_bounds(whole, self.milp.lower[whole], self.milp.upper[whole])
        return like if x is None else x[: len(like)]

    def cheapest(self, price: Floats) -> tuple[Floats, float]:
        """The best point at a linear price on the amounts, and a number that its cost is proven not to lie below."""
        cost = self.milp.cost + price @ self.matrix
        linear, mixed = self._plain
        linear.set_cost(cost)
        if (answer := linear.solve()).status == "unbounded":
            return np.zeros(0), -np.inf
        if (x := self.made_whole(self._point(answer), cost)) is not None:
            return x, answer.bound
        mixed.set_cost(cost)
        answer = mixed.solve()
        return self._point(answer), answer.bound

    def made_whole(self, x: Floats, cost: Floats | None = None) -> Floats | None:
        """`x` with its integers rounded, if that breaks no row and costs nothing."""
        milp = self.milp
        cost = self.milp.cost if cost is None else cost
        split = milp.integer & (np.abs(x - np.round(x)) > 1e-9)
        whole = np.where(milp.integer, np.round(x), x) + 0.0
        if not split.any():
            return whole
        if self._shared[split].any():
            return None
        whole[split] = np.ceil(x[split])
        blamed = split & (self._broken(whole) @ self._pattern > 0)
        whole[blamed] = np.floor(x[blamed])
        inside = (whole >= milp.lower - SLACK).all() and (whole <= milp.upper + SLACK).all()
        return whole if inside and cost @ (whole - x) <= SLACK and not self._broken(whole).any() else None

    def _broken(self, x: Floats) -> Floats:
        value = self.milp.matrix @ x
        return 1.0 * ((value > self.milp.row_upper + SLACK) | (value < self.milp.row_lower - SLACK))

    @cached_property
    def _pattern(self) -> sparse.csr_array:
        return abs(self.milp.matrix)

    @cached_property
    def _shared(self) -> Floats:
        return abs(self.matrix).sum(axis=0)

    @cached_property
    def _plain(self) -> tuple[HighsModel, HighsModel]:
        return self._model(integer=False), self._model(integer=True)

    def _model(self, integer: bool) -> HighsModel:
        model = HighsModel(self.milp)
        if integer:
            # A block is small, and these would take longer than the search that they are meant to shorten.
            for heuristic in ("rins", "rens", "root_reduced_cost"):
                model.highs.setOptionValue(f"mip_heuristic_run_{heuristic}", False)
            model.highs.setOptionValue("mip_allow_restart", False)
        else:
            model.set_integer(self._whole, False)
        return model

    def _priced(self, curve: Curve, integer: bool) -> CurveColumns:
        if (key := (curve.kinks.shape[1], integer)) not in self._models:
            model = self._model(integer)
            self._models[key] = CurveColumns(model, model.add_rows(self.matrix, 0.0, 0.0), key[0])
        self._models[key].set(curve)
        return self._models[key]

    def _point(self, answer: HighsSolution) -> Floats:
        if answer.status == "unbounded":
            raise InputError(
                f"stochastic-primal: the cost of block '{self.name}' has no lower limit. Bound its variables."
            )
        if answer.x is None:
            raise EmptyBlockError(self.name)
        return answer.x[: len(self.milp.cost)]
