"""The message of the cutting-plane protocol, and how an agent makes its next one from those it has read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from controllers.methods.peers.master import REGULARISER, solve_master
from grid_models.arrays import Bools, Floats, Ints

_AMPLE = 1e9
"""Stands for room without limit."""


@dataclass(frozen=True, eq=False)
class CutSet:
    """Cuts `d[owner] <= intercept + slope . price`, and the sender's solution over them. Never changed once made."""

    owner: Ints
    serial: Ints
    """`(cuts,)`: the round in which its owner made each cut, which tells copies apart from news."""
    intercept: Floats
    slope: Floats
    """`(cuts, slots)`"""
    weight: Floats
    """`(cuts,)`: the multipliers. Zero for the sender's new cut."""
    price: Floats
    priced: Bools
    room: Floats | None
    """`(slots,)`, once the sender has heard it."""
    value: float
    """The paper's J, over the owners that have a weight."""

    @classmethod
    def empty(cls, slots: int, room: Floats | None) -> "CutSet":
        numbers = np.zeros(0, np.int64)
        none = np.zeros(0)
        room = None if room is None else np.minimum(room, _AMPLE)
        return cls(numbers, numbers, none, np.zeros((0, slots)), none, np.zeros(slots), np.zeros(slots, bool), room, 0)

    @cached_property
    def label(self) -> Ints:
        return (self.serial << 32) + self.owner

    @cached_property
    def owners(self) -> int:
        return round(self.weight.sum())

    @cached_property
    def rank(self) -> tuple[bool, int, float, int]:
        """Lower is better informed: of the room, of more owners, then by J. The last entry only breaks ties."""
        return self.room is None, -self.owners, self.value, hash(self.label[self.weight > 0].tobytes())

    def epsilon(self, gap: float) -> float:
        """Condition 2's tolerance. The owners' errors add up, so each gets a tenth of the `gap` on their mean cost."""
        return max(0.1 * gap * abs(self.value) / max(self.owners, 1), 1e-6)

    def allows(self, owner: int) -> float:
        """The owner's variable `d` at this solution."""
        own = self.owner == owner
        return float((self.intercept[own] + self.slope[own] @ self.price).min(initial=np.inf))

    def mix(self, owner: int) -> Floats | None:
        """`(slots,)`: the owner's slopes, mixed by their weights. None if it has no cut yet."""
        own = self.owner == owner
        weight = self.weight[own] if self.weight[own].any() else np.ones(own.sum())
        return weight @ self.slope[own] / weight.sum() if own.any() else None

    def with_cut(self, owner: int, serial: int, intercept: float, slope: Floats) -> "CutSet":
        """Equation (17)."""
        return replace(
            self,
            owner=np.append(self.owner, owner),
            serial=np.append(self.serial, serial),
            intercept=np.append(self.intercept, intercept),
            slope=np.vstack([self.slope, slope]),
            weight=np.append(self.weight, 0.0),
        )


def combine(sets: Sequence[CutSet], gap: float) -> CutSet:
    """Equations (15) and (16): solve over the union of `sets`, from their best solution, and keep what binds."""
    best = min(sets, key=lambda cuts: cuts.rank)
    others = [cuts for cuts in sets if cuts is not best and (cuts.rank != best.rank or not cuts.weight.all())]
    if not others and best.weight.all():
        return best
    pool = [best, *others]
    first = np.sort(np.unique(np.concatenate([cuts.label for cuts in pool]), return_index=True)[1])
    starts = np.cumsum([0, *(len(cuts.owner) for cuts in pool)])
    edges = np.searchsorted(first, starts)
    rows = [first[edges[k] : edges[k + 1]] - starts[k] for k in range(len(pool))]
    owner, serial, intercept, slope = (
        np.concatenate([getattr(cuts, name)[own] for cuts, own in zip(pool, rows, strict=True)])
        for name in ("owner", "serial", "intercept", "slope")
    )
    if not len(owner):
        return best
    weight = np.zeros(len(owner))
    price = best.price.copy()
    priced = best.priced.copy()
    value = best.value
    weight[: len(best.weight)] = best.weight
    room = np.full(len(price), _AMPLE) if best.room is None else best.room
    if solve_master(owner, intercept, slope, room, weight, price, priced, 0.1 * best.epsilon(gap)):
        value = float(weight @ intercept + 0.5 * REGULARISER * price @ price)
        if round(weight.sum()) == best.owners:
            # J has fallen, if by less than rounding shows. Were it to rise, agents would return to the old solution.
            value = min(value, float(np.nextafter(best.value, -np.inf)))
    binds = weight > 0
    return CutSet(
        owner[binds], serial[binds], intercept[binds], slope[binds], weight[binds], price, priced, best.room, value
    )
