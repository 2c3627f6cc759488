"""Which of the two estimators is at work."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from controllers.formulation.limits.tightening import ConstraintTightening
from controllers.mpc.estimation import SUSPECT_PU, Estimator, Observation
from controllers.mpc.report import Estimate
from controllers.mpc.state_estimation.estimator import StateEstimator
from controllers.mpc.state_estimation.scatter import ScatterTest
from grid_models.arrays import Complexes, Floats
from grid_models.power_flow import Flow
from grid_models.state import State

SCATTER_NOTICE = (
    "The voltage readings scatter from bus to bus, so from now on a state estimator filters them, and limits keep a "
    'margin for its uncertainty. To take readings as they are, set control.estimator = "bias".'
)
FEW_METERS_NOTICE = (
    "The model is {off_pu:.3f} pu off at a metered bus, and is not corrected at the {count} buses without a voltage "
    'reading, where limits may break. Set control.estimator = "wls" to carry the readings to them.'
)
NO_METER_NOTICE = (
    "No voltage is read, so the state estimator cannot learn how wrong the model is, and plans keep up to "
    "{margin_pu:.3f} pu away from the voltage limits. Devices may go short although the grid has room. Meter a bus "
    'near a feeder\'s end, or set control.estimator = "bias" to trust the model.'
)
UNREAD_INTERVALS = 3
"""A run that has read no voltage in its first so many intervals is taken to have no meter for one."""


class ChosenEstimator:
    """The one of the `kind` that is named. With None, the bias rule until the readings turn out to be noisy."""

    def __init__(
        self, kind: Literal["bias", "wls"] | None, bias_rule: Estimator, new_wls: Callable[[], StateEstimator]
    ) -> None:
        self.active: Estimator | StateEstimator = new_wls() if kind == "wls" else bias_rule
        self._new_wls = new_wls
        self._test = ScatterTest(len(bias_rule.vm_pu)) if kind is None else None
        self._advised = False
        self._unread = 0
        """The intervals before the first voltage reading, or -1 once there has been one."""
        self.stale = False
        """Whether what it believes is too old to plan on. Each step's measurement says so anew."""

    @property
    def vm_pu(self) -> Floats:
        """The voltages that are believed of the last interval that was read."""
        return self.active.vm_pu

    def tightening(self) -> ConstraintTightening:
        return self.active.tightening()

    def corrected(self, flow: Flow) -> tuple[Floats, Floats]:
        """The voltages and loadings to expect where the model gives `flow`."""
        return self.active.corrected(flow)

    def update(self, seen: Observation, notices: dict[str, str]) -> Complexes:
        """The uncontrolled power at each bus, NaN where it is not measured."""
        background_kva = self.active.update(seen, notices)
        self._miss_meters(seen, notices)
        if self._test is None or not isinstance(self.active, Estimator):
            return background_kva
        if not self._test.scatters(seen.network, seen.measurement.vm_pu, self.active.modelled_pu):
            self._advise(self.active, seen, notices)
            return background_kva
        self.active = self._new_wls()
        notices.pop("measurement", None)
        notices["noisy-readings"] = SCATTER_NOTICE
        return self.active.update(seen, notices)

    def _miss_meters(self, seen: Observation, notices: dict[str, str]) -> None:
        """Say once why the margins stay wide."""
        read = self._unread < 0 or np.isfinite(seen.measurement.vm_pu).any()
        self._unread = -1 if read else self._unread + 1
        if self._unread == UNREAD_INTERVALS and isinstance(self.active, StateEstimator):
            margin_pu = float(np.nanmax(np.array(self.tightening().now[:2])[:, seen.network.supplied]))
            notices["no-voltage-meter"] = NO_METER_NOTICE.format(margin_pu=margin_pu)

    def _advise(self, rule: Estimator, seen: Observation, notices: dict[str, str]) -> None:
        """Say once that the state estimator would matter."""
        off_pu = np.abs(rule.bias_pu).max()
        if self._advised or off_pu < SUSPECT_PU:
            return
        network = seen.network
        metered = network.buses[seen.measurement.expected[0] | np.isfinite(seen.measurement.vm_pu)]
        if len(metered) and (count := len(np.setdiff1d(network.buses[network.supplied], metered))):
            self._advised = True
            notices["few-meters"] = FEW_METERS_NOTICE.format(off_pu=off_pu, count=count)

    def estimate(self, seen: Observation) -> Estimate | None:
        """For the report, after an `update` with `seen`. The bias rule makes none."""
        active = self.active
        if not isinstance(active, StateEstimator):
            return None
        network = seen.network
        buses = slice(len(network.buses if network.terminals is None else network.terminals.lookup))
        return Estimate(
            start_s=seen.start_s,
            vm_pu=active.vm_pu[buses],
            deviation_pu=active.deviation_pu[buses],
            read_vm_pu=seen.measurement.vm_pu[buses],
            impedance_ratio=1 + active.error.gain[buses],
        )

    def state(self) -> State:
        return {
            "wls": isinstance(self.active, StateEstimator),
            "advised": self._advised,
            "unread": self._unread,
            "active": self.active.state(),
            "test": self._test and self._test.state(),
        }

    def restore(self, state: State) -> None:
        if state["wls"] and not isinstance(self.active, StateEstimator):
            self.active = self._new_wls()
        self._advised = state["advised"]
        self._unread = state.get("unread", -1)
        self.active.restore(state["active"])
        if self._test is not None:
            self._test.restore(state["test"])
