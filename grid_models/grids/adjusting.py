"""A balanced network at other tap positions and capacitor steps: new values on the same pattern.

Each element adds its own entries to the admittances. What one position changes is therefore found once, by
pandapower's conversion, and a network is the saved one plus the changes of its elements.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from grid_models.controls.controls import Actuator
from grid_models.power_flow import BalancedNetwork, NetworkState

_NEIGHBOURS = range(-2, 4)
"""Between whole positions, a polynomial through six of them gives the admittances to about 1e-8."""


class _Change(NamedTuple):
    admittance: sparse.csr_array
    loss_form: sparse.csr_array
    end_admittance: sparse.csr_array


class Adjuster:
    """`saved` is one topology with its positions as saved, and `convert` builds it with one actuator at another."""

    def __init__(self, saved: BalancedNetwork, convert: Callable[[Actuator, int], BalancedNetwork]) -> None:
        self._saved = saved
        self._convert = convert
        self._changes: dict[tuple[Actuator, int], _Change] = {}

    def network(self, state: NetworkState, changed: Mapping[Actuator, float]) -> BalancedNetwork:
        saved = self._saved
        admittance = saved.admittance
        loss_form = saved.loss_form
        end_admittance = saved.end_admittance
        for element, position in changed.items():
            for whole, weight in _weights(position).items():
                change = self._change(element, whole)
                admittance = admittance + weight * change.admittance
                loss_form = loss_form + weight * change.loss_form
                end_admittance = end_admittance + weight * change.end_admittance.toarray()
        on_pattern = np.asarray(admittance[saved.pattern.rows, saved.pattern.columns], complex)
        return replace(
            saved,
            admittance=admittance,
            loss_form=loss_form,
            end_admittance=end_admittance,
            equations=saved.equations._replace(admittance=on_pattern),
            state=state,
        )

    def _change(self, element: Actuator, position: int) -> _Change:
        if (element, position) not in self._changes:
            saved = self._saved
            moved = self._convert(element, position)
            self._changes[element, position] = _Change(
                moved.admittance - saved.admittance,
                moved.loss_form - saved.loss_form,
                sparse.csr_array(moved.end_admittance - saved.end_admittance),
            )
        return self._changes[element, position]


def _weights(position: float) -> dict[int, float]:
    """Lagrange's weights of the whole positions around this one."""
    below = math.floor(position)
    if below == position:
        return {below: 1.0}
    part = position - below
    return {below + k: math.prod((part - j) / (k - j) for j in _NEIGHBOURS if j != k) for k in _NEIGHBOURS}
