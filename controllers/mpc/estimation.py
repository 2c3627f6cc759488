"""What the controller learns from the last interval: the real loads, its model's bias, and how wrong forecasts are."""

from dataclasses import dataclass, replace

import numpy as np

from controllers.formulation.limits.tightening import ConstraintTightening
from grid_models.arrays import Bools, Complexes, Floats
from grid_models.errors import InputError
from grid_models.messages.measurements import GridReadings
from grid_models.power_flow import Flow, Network, NetworkState
from grid_models.power_flow.phases import PhaseNetwork
from grid_models.state import State

ABSURD_READING = 1e12
ABSURD_BIAS_PU = 0.2
LONE_BIAS_PU = 0.01
"""A voltage whose bias differs by more than this from that of all its neighbours is a faulty reading."""
ACCEPTED_AFTER = 3
"""A voltage that was set aside in this many intervals in a row is believed in the next, unless it is absurd."""
ABSURD_BIAS_PERCENT = 50.0
SUSPECT_PU = 0.003
"""A disagreement between measured loads and measured voltages above which the loads are cross-examined."""
MARGIN_HALF_LIFE_S = 86_400
MARGIN_DEVIATIONS = 3.5
LATER_MARGIN = 2.0
"""Later slots keep this many margins free, so that energy is not put off to room that may not be there."""
CHECKED = ("vm_pu", "p_kw", "q_kvar")
"""The readings whose absence is reported, in the order of `Measurement.expected`."""


@dataclass(frozen=True)
class Measurement:
    """The grid in the last interval. Arrays are in the network's order, with NaN where there is no reading."""

    vm_pu: Floats
    va_degree: Floats
    power_kva: Complexes
    """Consumed at each bus, by the controlled devices too."""
    loading_percent: Floats
    expected: Bools
    """`(3, buses)`: where a voltage, an active and a reactive power should have been read."""
    lines_out: frozenset[int] = frozenset()
    taps: Floats | None = None
    capacitor_steps: Floats | None = None
    """In the order of `Controls`. Where one is None or NaN, the position that the controller expected holds."""
    told_state: NetworkState | None = None
    """The switches and taps too, if a user has told them."""
    stale: bool = False
    """Whether an outside plant has given no reading for too long, so that devices must follow their safe rule."""

    @classmethod
    def none(cls, network: Network, lines_out: frozenset[int] = frozenset()) -> "Measurement":
        buses = len(network.buses)
        branches = len(network.branch_index)
        vm_pu = np.full(buses, np.nan)
        va_degree = np.full(buses, np.nan)
        loading = np.full(branches, np.nan)
        return cls(
            vm_pu, va_degree, np.full(buses, complex(np.nan, np.nan)), loading, np.zeros((3, buses), bool), lines_out
        )

    @property
    def network_state(self) -> NetworkState:
        return self.told_state or NetworkState(self.lines_out)

    def has_readings(self) -> bool:
        parts = (self.vm_pu, self.power_kva.real, self.power_kva.imag, self.loading_percent)
        return bool(self.expected.any()) or any(np.isfinite(part).any() for part in parts)

    @classmethod
    def of(cls, readings: GridReadings, network: Network, sender: str) -> "Measurement":
        """From a grid simulator's message. An interval that diverged has no voltages, and its loads are ignored."""
        if readings.measured is not None:
            real = cls.of(readings.measured, network, sender)
            # Most places have no meter, and the links report those that fall silent.
            expected = np.isfinite([real.vm_pu, real.power_kva.real, real.power_kva.imag])
            return replace(real, expected=expected, stale=readings.stale)
        measurement = cls.none(network, frozenset(readings.lines_out))
        measurement = replace(measurement, taps=readings.taps, capacitor_steps=readings.capacitor_steps)
        measurement = replace(measurement, stale=readings.stale)
        if not readings.converged:
            return measurement
        buses = len(network.buses if network.terminals is None else network.terminals.lookup)
        loading = readings.loading_percent
        if network.terminals is None:
            powers = readings.p_kw, readings.q_kvar
            terminal_vm_pu = None
            if loading is not None and readings.terminal_vm_pu is not None:
                # An unbalanced plant also rates switches, which come last.
                loading = loading[: len(network.branch_index)]
        else:
            # A bus's total power does not say which phases draw it, but its mean voltage is of use.
            powers = readings.terminal_p_kw, readings.terminal_q_kvar
            terminal_vm_pu = readings.terminal_vm_pu
        for name, given, target in (
            ("vm_pu", readings.vm_pu, measurement.vm_pu[:buses]),
            ("vm_pu", terminal_vm_pu, measurement.vm_pu),
            ("va_degree", readings.va_degree, measurement.va_degree[:buses]),
            ("p_kw", powers[0], measurement.power_kva.real),
            ("q_kvar", powers[1], measurement.power_kva.imag),
            ("loading_percent", loading, measurement.loading_percent),
        ):
            if given is None:
                continue
            if given.shape != target.shape:
                raise InputError(f"{sender}: {name} is measured on another grid than the controller's own.")
            target[:] = given
            if name in CHECKED:
                measurement.expected[CHECKED.index(name), : len(given)] = True
        return measurement


@dataclass(frozen=True)
class Observation:
    """A measurement, with what the controller knew of its interval. Powers are `(buses,)`."""

    start_s: float
    """Of the interval, in seconds since the start of the study."""
    network: Network
    measurement: Measurement
    device_kva: Complexes
    forecast_kva: Complexes
    """What the uncontrolled power was forecast to be."""
    modelled_kva: Complexes
    """The model's own profiles."""
    profile_kva: Complexes
    """The same, or the caller's own forecast where one was given."""

    def usable_readings(self) -> tuple[Floats, Bools]:
        """`(3, buses)`, as in `CHECKED`: the readings, and whether each is a number that a supplied bus can have."""
        measurement = self.measurement
        readings = np.array([measurement.vm_pu, measurement.power_kva.real, measurement.power_kva.imag])
        usable = (np.abs(readings) < ABSURD_READING) & self.network.supplied
        usable[0] &= np.abs(readings[0] - 1) < 0.7
        return readings, usable


def note_set_aside(seen: Observation, readings: Floats, used: Bools, notices: dict[str, str]) -> None:
    """Tell of the readings that were expected, but not `used`."""
    if (set_aside := seen.measurement.expected & seen.network.supplied & ~used).any():
        quantity, bus = (int(axis[0]) for axis in np.nonzero(set_aside))
        notices["measurement"] = (
            f"{set_aside.sum()} reading(s) are missing or absurd and were set aside; the first is "
            f"{CHECKED[quantity]} = {readings[quantity, bus]:g} at bus {seen.network.buses[bus]}."
        )


class Margin:
    """Per element, the larger of the worst recent error on the unsafe side and a multiple of the usual error."""

    def __init__(self, size: int, step_s: int) -> None:
        self._keep = 0.5 ** (step_s / MARGIN_HALF_LIFE_S)
        self._worst, self._squares, self._count = np.zeros((3, size))

    def learn(self, error: Floats) -> None:
        known = ~np.isnan(error)
        error = np.where(known, error, 0.0)
        self._worst = np.maximum(self._keep * self._worst, error)
        self._squares = self._keep * self._squares + error**2
        self._count = self._keep * self._count + known

    def state(self) -> State:
        return {"worst": self._worst, "squares": self._squares, "count": self._count}

    def restore(self, state: State) -> None:
        self._worst = state["worst"]
        self._squares = state["squares"]
        self._count = state["count"]

    @property
    def value(self) -> Floats:
        return np.maximum(self._worst, MARGIN_DEVIATIONS * np.sqrt(self._squares / np.maximum(self._count, 1.0)))


class Estimator:
    """The bias rule: each reading is taken as it is, and corrects the model at its own bus or branch alone."""

    def __init__(self, network: Network, step_s: int, learns_margin: bool) -> None:
        buses = len(network.buses)
        branches = len(network.branch_index)
        self.bias_pu = np.zeros(buses)
        self.bias_percent = np.zeros(branches)
        """Measured minus modelled, at the measured loads."""
        self.vm_pu = np.full(buses, np.nan)
        """The readings that were believed."""
        self.modelled_pu = np.full(buses, np.nan)
        """The model's voltages at the measured loads."""
        self._rejections = np.zeros(buses, np.int64)
        self._margins = [Margin(size, step_s) for size in (buses, buses, branches)] if learns_margin else []
        if learns_margin and isinstance(network, PhaseNetwork):
            self._margins.append(Margin(len(network.unbalance_buses), step_s))

    def state(self) -> State:
        margins = [margin.state() for margin in self._margins]
        return {
            "bias_pu": self.bias_pu,
            "bias_percent": self.bias_percent,
            "vm_pu": self.vm_pu,
            "modelled_pu": self.modelled_pu,
            "rejections": self._rejections,
            "margins": margins,
        }

    def restore(self, state: State) -> None:
        self.bias_pu = state["bias_pu"]
        self.bias_percent = state["bias_percent"]
        self.vm_pu = state["vm_pu"]
        self.modelled_pu = state["modelled_pu"]
        self._rejections = state["rejections"]
        for margin, saved in zip(self._margins, state["margins"], strict=True):
            margin.restore(saved)

    def tightening(self) -> ConstraintTightening:
        biases = (-self.bias_pu, self.bias_pu, self.bias_percent)
        if not self._margins:
            return ConstraintTightening(biases, biases, biases)
        pairs = [(bias, margin.value) for bias, margin in zip(biases, self._margins, strict=False)]
        unbalance = np.outer(self._margins[3].value, [1.0, LATER_MARGIN]) if len(self._margins) > 3 else None
        return ConstraintTightening(
            [bias + margin for bias, margin in pairs],
            [bias + LATER_MARGIN * margin for bias, margin in pairs],
            biases,
            unbalance,
        )

    def corrected(self, flow: Flow) -> tuple[Floats, Floats]:
        """The voltages and loadings to expect where the model gives `flow`."""
        return flow.vm_pu + self.bias_pu[:, None], flow.loading_percent + self.bias_percent[:, None]

    def update(self, seen: Observation, notices: dict[str, str]) -> Complexes:
        """The uncontrolled power at each bus, NaN where unknown."""
        network = seen.network
        measurement = seen.measurement
        device_kva = seen.device_kva
        forecast_kva = seen.forecast_kva
        readings, usable = seen.usable_readings()
        background_kva = np.empty(len(device_kva), complex)
        background_kva.real = np.where(usable[1], readings[1] - device_kva.real, forecast_kva.real)
        background_kva.imag = np.where(usable[2], readings[2] - device_kva.imag, forecast_kva.imag)
        vm_pu = np.where(usable[0], measurement.vm_pu, np.nan)
        flow = network.solve(np.column_stack([background_kva, forecast_kva]), np.column_stack([device_kva, device_kva]))
        if not self._misfit(vm_pu, flow.vm_pu[:, 0]) < SUSPECT_PU and usable[1:].any():
            usable[1:, self._cross_examine(network, background_kva, forecast_kva, device_kva, vm_pu)] = False
            flow = network.solve(
                np.column_stack([background_kva, forecast_kva]), np.column_stack([device_kva, device_kva])
            )
        self.modelled_pu = flow.vm_pu[:, 0]
        faulty = self._faulty(network, vm_pu - self.modelled_pu - self.bias_pu)
        self._rejections = np.where(faulty, self._rejections + 1, self._rejections * np.isnan(vm_pu))
        faulty &= (self._rejections <= ACCEPTED_AFTER) | (np.abs(vm_pu - self.modelled_pu) > ABSURD_BIAS_PU)
        # A true change that was held back is no error of the forecast.
        accepted = (self._rejections > 0) & ~faulty & ~np.isnan(vm_pu - self.modelled_pu)
        self.bias_pu = np.where(accepted, vm_pu - self.modelled_pu, self.bias_pu)
        self._rejections[accepted] = 0
        usable[0, faulty] = False
        vm_pu[faulty] = np.nan
        bias_percent = measurement.loading_percent - flow.loading_percent[:, 0]
        bias_percent[np.abs(bias_percent) > ABSURD_BIAS_PERCENT] = np.nan
        if self._margins:
            error_pu = vm_pu - flow.vm_pu[:, 1] - self.bias_pu
            error_percent = bias_percent + flow.loading_percent[:, 0] - flow.loading_percent[:, 1] - self.bias_percent
            # No meter reads the unbalance, so its error is that of the model at the measured loads.
            error_unbalance = abs(flow.unbalance) @ np.array([1.0, -1.0])
            for margin, error in zip(
                self._margins, (-error_pu, error_pu, error_percent, error_unbalance), strict=False
            ):
                margin.learn(error)
        bias_pu = vm_pu - flow.vm_pu[:, 0]
        self.vm_pu = vm_pu
        self.bias_pu = np.where(np.isnan(bias_pu), self.bias_pu, bias_pu)
        self.bias_percent = np.where(np.isnan(bias_percent), self.bias_percent, bias_percent)
        note_set_aside(seen, readings, usable, notices)
        return np.where(usable[1:].any(axis=0), background_kva, np.nan)

    def _misfit(self, vm_pu: Floats, modelled_pu: Floats) -> float:
        """How far the model is from the measured voltages, one or two bad readings aside. Infinite if it diverged."""
        if np.isnan(modelled_pu).all():
            return np.inf
        misfit = np.abs(vm_pu - modelled_pu - self.bias_pu)
        misfit = np.sort(misfit[~np.isnan(misfit)])
        return float(misfit[-1 - min(len(misfit) // 10, 1)]) if len(misfit) else 0.0

    def _cross_examine(
        self, network: Network, background_kva: Complexes, forecast_kva: Complexes, device_kva: Complexes, vm_pu: Floats
    ) -> list[int]:
        """Put the forecast back for the largest surprises in `background_kva` that the voltages contradict."""
        suspects = np.argsort(-np.abs(background_kva - forecast_kva))[:4]
        trials = np.repeat(background_kva[:, None], len(suspects) + 2, axis=1)
        for count, bus in enumerate(suspects, 1):
            trials[bus, count:] = forecast_kva[bus]
        trials[:, -1] = forecast_kva
        flow = network.solve(trials, np.repeat(device_kva[:, None], trials.shape[1], axis=1))
        misfits = np.array([self._misfit(vm_pu, column) for column in flow.vm_pu.T])
        chosen = int((misfits <= max(2 * misfits.min(), SUSPECT_PU / 2)).argmax())
        dropped = np.flatnonzero(trials[:, chosen] != background_kva).tolist()
        background_kva[:] = trials[:, chosen]
        return dropped

    def _faulty(self, network: Network, change_pu: Floats) -> Bools:
        """The voltages whose bias has changed absurdly, or in a way that none of their neighbours shares."""
        faulty = np.abs(change_pu) > ABSURD_BIAS_PU
        if (large := np.abs(change_pu) > LONE_BIAS_PU).any():
            known = ~np.isnan(change_pu)
            at_node = np.full(network.node_count, np.nan)
            at_node[network.electrical_node[known]] = change_pu[known]
            for bus in np.flatnonzero(large):
                near = network.edges[(network.edges == network.electrical_node[bus]).any(axis=1)]
                others = np.append(at_node[near[near != network.electrical_node[bus]]], [])
                others = others[~np.isnan(others)]
                faulty[bus] |= len(others) > 0 and np.abs(others - change_pu[bus]).min() > max(
                    LONE_BIAS_PU, 2 * np.abs(others).max()
                )
        return faulty
