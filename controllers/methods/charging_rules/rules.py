"""Earliest deadline first, least laxity first and equal share. None looks at prices, or at the grid."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from controllers.fleets.fleet import Fleet, Window
from controllers.fleets.vehicles.charging import EvFleet
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.status import Status
from controllers.methods.charging_rules.sharing import equally, in_turn
from controllers.methods.method import Method
from grid_models.arrays import Floats, Ints
from grid_models.devices.vehicles.taper import Taper
from grid_models.messages.states.vehicles import EvFleetState, V2gFleetState

FULL_KWH = 1e-9


class WaitingVehicles:
    """The vehicles of several fleets as one list, while a rule charges them slot by slot."""

    def __init__(self, fleets: Sequence[Fleet], states: Sequence[EvFleetState], window: Window) -> None:
        def joined(key: str) -> Floats:
            columns = ((getattr(state, key, None), len(state.name)) for state in states)
            return np.concatenate([np.zeros(count) if column is None else column for column, count in columns])

        self.window = window
        self.node = np.concatenate([fleet.node for fleet in fleets])
        self.arrival_s = joined("arrival_s")
        self.departure_s = joined("departure_s")
        self.remaining_kwh = np.concatenate([_wanted_kwh(state) for state in states])
        self.delivered_kwh = joined("energy_kwh") - joined("remaining_kwh")
        self.taper = Taper(joined("max_kw"), joined("taper_kwh"), joined("taper_end_kw"))
        self._min_kw = joined("min_kw")
        untapered = (state.model_copy(update={"taper_kwh": None}) for state in states)
        upper_kw = [EvFleet.from_state(state, state.bus, window).upper_kw for state in untapered]
        self._present = np.vstack(upper_kw) / np.maximum(self.taper.max_kw, 1e-12)[:, None]

    def range_kw(self, slot: int) -> tuple[Floats, Floats]:
        """The least mean power of each vehicle that charges in a slot, and the most."""
        present = self._present[:, slot]
        hours = self.window.hours
        most_kw = (self.remaining_kwh - self.taper.after(self.remaining_kwh, present * hours)) / hours
        most_kw[self.remaining_kwh < FULL_KWH] = 0.0
        return np.minimum(self._min_kw * present, most_kw), most_kw

    def charge(self, kw: Floats) -> None:
        self.remaining_kwh = np.maximum(self.remaining_kwh - kw * self.window.hours, 0.0)
        self.delivered_kwh = self.delivered_kwh + kw * self.window.hours


def _wanted_kwh(state: EvFleetState) -> Floats:
    room_kwh = (state.max_kwh - state.stored_kwh) / state.efficiency if isinstance(state, V2gFleetState) else np.inf
    return np.maximum(np.minimum(state.remaining_kwh, room_kwh), 0.0)


class ChargingRule(Method):
    """Vehicles charge as early as the cap and their sites' import limits allow. Other devices are uncontrolled."""

    @abstractmethod
    def rank(self, vehicles: WaitingVehicles) -> Floats:
        """The lowest goes first. Among equals, the one that came first does."""

    def share(
        self, order: Ints, least_kw: Floats, most_kw: Floats, site: Ints, site_kw: Floats, cap_kw: float
    ) -> Floats:
        """Each vehicle's power in one slot."""
        return in_turn(order, least_kw, most_kw, site, site_kw, cap_kw)

    def plan(self, problem: Problem) -> Plan:
        assert problem.grid_forecast is not None
        states = {
            number: fleet.origin.state
            for number, fleet in enumerate(problem.fleets)
            if fleet.origin is not None and isinstance(fleet.origin.state, EvFleetState)
        }
        schedules = [fleet.idle() if k in states else fleet.uncontrolled() for k, fleet in enumerate(problem.fleets)]
        if states:
            fleets = [problem.fleets[number] for number in states]
            vehicles = WaitingVehicles(fleets, list(states.values()), problem.grid_forecast.window)
            kw = self._charged(problem, vehicles, problem.totals(schedules)[: problem.nodes])
            for number, part in zip(states, np.split(kw, np.cumsum(list(map(len, fleets)))[:-1]), strict=True):
                schedules[number][:, 0] = part
        return Plan(schedules, Status.UNCHECKED)

    def _charged(self, problem: Problem, vehicles: WaitingVehicles, others_kw: Floats) -> Floats:
        """`(vehicles, slots)`, beside other devices that draw `others_kw`, `(nodes, slots)`."""
        assert problem.grid_forecast is not None
        cap_kw = np.maximum(problem.grid_forecast.cap_kw - others_kw.sum(axis=0), 0.0)
        # Row 0 is for the vehicles without a site.
        site = np.zeros_like(vehicles.node)
        site_kw = np.full((1, problem.slots), np.inf)
        if (sites := problem.grid_forecast.sites) is not None:
            site = sites.node_site[vehicles.node] + 1
            site_kw = np.vstack([site_kw, np.maximum(sites.limit_kw()[0] - sites.net_kw(others_kw), 0.0)])
        kw = np.zeros((len(site), problem.slots))
        for slot in range(problem.slots):
            least_kw, most_kw = vehicles.range_kw(slot)
            if most_kw.any():
                order = np.lexsort((vehicles.arrival_s, self.rank(vehicles)))
                kw[:, slot] = self.share(order, least_kw, most_kw, site, site_kw[:, slot], float(cap_kw[slot]))
                vehicles.charge(kw[:, slot])
        return kw


class EarliestDeadline(ChargingRule):
    """The vehicle that leaves first charges first."""

    def rank(self, vehicles: WaitingVehicles) -> Floats:
        return vehicles.departure_s


class LeastLaxity(ChargingRule):
    """The vehicle that can wait least, and still be full when it leaves, charges first."""

    def rank(self, vehicles: WaitingVehicles) -> Floats:
        return vehicles.departure_s - 3600 * vehicles.taper.hours_to_full(vehicles.remaining_kwh)


class EqualShare(ChargingRule):
    """All get the same power, and what one cannot take goes to the others.

    If the chargers' minimum powers do not all fit, those that have had the least energy get theirs first.
    """

    def rank(self, vehicles: WaitingVehicles) -> Floats:
        return vehicles.delivered_kwh

    def share(
        self, order: Ints, least_kw: Floats, most_kw: Floats, site: Ints, site_kw: Floats, cap_kw: float
    ) -> Floats:
        admitted_kw = in_turn(order, least_kw, least_kw, site, site_kw, cap_kw)
        return equally(admitted_kw, np.where((admitted_kw > 0) | (least_kw == 0), most_kw, 0.0), site, site_kw, cap_kw)
