"""The operating envelopes of a control step, from the controller's forecast of the grid."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from controllers.communication.members import some_names
from controllers.formulation.envelopes.cuts import Cuts
from controllers.formulation.envelopes.responses import Responses
from controllers.formulation.envelopes.search import ALLOWED, EnvelopeSearch
from controllers.formulation.envelopes.sharing import Sharing, share
from controllers.formulation.grid_forecast import GridForecast
from controllers.formulation.limits.sensitivities import CURRENT, limited, phasors
from controllers.formulation.limits.tightening import ConstraintTightening, limit_ceilings
from controllers.formulation.problem import Problem
from controllers.mpc.intra_step import from_mean, intervals, own_loads_by_interval
from controllers.mpc.model import ControllerModel
from controllers.mpc.report import Envelopes
from controllers.mpc.settings import ControlTable
from controllers.mpc.site_outlook import SiteOutlook
from controllers.mpc.site_tracking import NOTICEABLE_KW
from grid_models.arrays import Bools, Complexes, Floats, Ints
from grid_models.controls.controls import Positions
from grid_models.labels import Labels
from grid_models.messages.states.fleet import FleetState
from grid_models.power_flow import Flow, Network, NetworkState
from grid_models.sites.membership import NO_SITE
from grid_models.sites.sites import Sites

MOST_KW = 1e6
"""The envelope of a site that no limit bounds."""
LATER_SHARE = 0.98
"""Of a later slot's room, so that what was planned for it is still allowed when it comes."""
MOST_SETTLED = 12
"""Of the worst corners, so many are checked where they leave the regulators."""
HALVINGS = 6
RISE_AT_CORNER = 1.25
"""A load does more at a corner, where voltages are off, than with every meter at zero. This factor allows for it."""


@dataclass(frozen=True)
class StepEnvelopes:
    names: list[str]
    widths: Floats
    """`(2, sites, slots)`: the limits on import and on export, in kW."""
    notices: dict[str, str]

    @property
    def first(self) -> Envelopes:
        return Envelopes(site=self.names, import_kw=self.widths[0, :, 0], export_kw=self.widths[1, :, 0])

    def imposed_on(self, grid_forecast: GridForecast) -> GridForecast:
        """The forecast with these as the limits of the sites' connections."""
        sites = grid_forecast.sites
        return replace(
            grid_forecast, sites=sites and replace(sites, max_import_kw=self.widths[0], max_export_kw=self.widths[1])
        )


class Enveloping:
    """Works out the envelopes of `sites`. No step depends on an earlier one."""

    def __init__(self, model: ControllerModel, sites: Sites, settings: ControlTable, local_controls: bool) -> None:
        self.model = model
        self.sites = sites
        self._sharing: Sharing = "total" if settings.envelopes == "total" else "equal"
        self._kvar_per_kw = float(np.tan(np.arccos(settings.envelope_power_factor)))
        self._knows_profiles = settings.forecast != "persistence"
        self._local_controls = local_controls
        self._labels = Labels.of(model.network(NetworkState()))
        self._own_detail = own_loads_by_interval(model, sites)

    def compute(
        self,
        step: int,
        states: Mapping[str, FleetState],
        grid_forecast: GridForecast,
        tightening: ConstraintTightening,
        outside_kva: Complexes | None = None,
    ) -> StepEnvelopes:
        """For the first slot, given what the devices outside the sites draw in it, `(terminals,)`.

        Without that, it is for a plan that is still to be made: for every slot, and for the regulators' positions with
        idle devices. Later slots take the first one's cuts, moved by the change of the background.
        """
        slots = grid_forecast.window.slots if outside_kva is None else 1
        network = grid_forecast.network
        if outside_kva is None:
            outside_kva = np.zeros(len(network.buses), complex)
            if self._local_controls:
                network = self._at_rest(network, lambda at: at.solve(grid_forecast.background_kva[:, :1]))
        background_kva = grid_forecast.background_kva[:, :slots]
        own_kva = self._own_kva(grid_forecast.window.start_s, background_kva)
        terminals, has_devices = self._devices(states)
        outlook = SiteOutlook.of(self.sites, terminals, background_kva, own_kva, outside_kva, self._kvar_per_kw)
        corners = outlook.corners
        limits = [ceiling[:, 0] for ceiling in limit_ceilings(grid_forecast, tightening)]
        search = self._search(step, network, outlook, limits)
        if self._local_controls and (search is None or search.broken):
            # Taps that are set for a heavy load would not stay there if it went away.
            unloaded = self._at_rest(
                network, lambda at: at.solve(outlook.background_kva[:, :1], outlook.fixed_kva[:, :1])
            )
            search = self._search(step, unloaded, outlook, limits)
        if search is None:
            notice = "The power flow has no solution even with every meter at zero, so all envelopes are zero."
            return StepEnvelopes(self.sites.names, np.zeros((2, len(self.sites), slots)), {"envelopes": notice})
        caps = np.minimum([self.sites.max_import_kw, self.sites.max_export_kw], MOST_KW)
        caps *= outlook.supplied(network.supplied)
        announced, announced_room = _announced(
            grid_forecast, outlook.own_kw, has_devices, float(outside_kva.real.sum())
        )

        def widths_in(slot: int, cuts: Cuts, room: Floats) -> Floats:
            given = np.isfinite(announced_room[:, slot])
            needs = np.maximum(np.outer([1, -1], outlook.own_kw[:, slot]), 0.0)
            slopes = np.concatenate([cuts.slopes, announced[given]])
            return share(self._sharing, slopes, np.append(room, announced_room[given, slot]), needs, caps)

        first, worst = search.widest(lambda cuts: widths_in(0, cuts, cuts.room))
        if self._local_controls:
            first = first * self._held_by_regulators(
                search, network, first, np.vstack([corners.alike, worst[:MOST_SETTLED]])
            )
        widths = [first]
        if slots > 1:
            cuts = search.cuts
            # What the cuts do not know of, such as a regulator's move, is taken to last.
            kept = min(first.sum() / max(widths_in(0, cuts, cuts.room).sum(), 1e-9), 1.0)
            rooms = LATER_SHARE * kept * cuts.rooms(search.network.solve(outlook.background_kva, outlook.fixed_kva))
            widths += [widths_in(slot, cuts, rooms[:, slot]) for slot in range(1, slots)]
        notices = {}
        needs = np.minimum(np.outer([1, -1], corners.site_kw), caps)
        short = (needs - first).max(axis=0) > NOTICEABLE_KW
        if search.broken:
            notices["envelopes"] = (
                "A limit is broken even with every meter at zero. The envelopes add nothing to it, and cannot mend it."
            )
        elif short.any():
            notices["narrow-envelopes"] = (
                f"The envelopes of {some_names(self.sites.names, short)} are narrower than their own loads, since the "
                "grid cannot carry every mix of those."
            )
        return StepEnvelopes(self.sites.names, np.stack(widths, axis=2), notices)

    def outside_kva(
        self, states: Mapping[str, FleetState], schedules: Mapping[str, Floats], problem: Problem | None
    ) -> Complexes:
        """`(terminals,)`: what the devices that belong to no site are to draw in the first slot."""
        kva = np.zeros(len(self.model.network(NetworkState()).buses), complex)
        grid_forecast = problem and problem.grid_forecast
        if problem and grid_forecast and grid_forecast.sites is not None:
            # Agents in other processes give only their sums by node.
            totals = problem.by_node(problem.totals(list(schedules.values())))[:, :, 0].T
            parts = [(grid_forecast.node_bus, grid_forecast.sites.node_site, totals)]
        else:
            parts = [
                (self._labels.positions(state.bus, state.phases), self.sites.site_of(state.name, state.bus), x[:, :, 0])
                for state, x in ((states[key], schedule) for key, schedule in schedules.items())
            ]
        for terminal, site, powers in parts:
            np.add.at(kva, terminal, (site == NO_SITE) * (powers @ np.array([1, 1j])[: powers.shape[1]]))
        return kva

    def _devices(self, states: Mapping[str, FleetState]) -> tuple[dict[int, set[int]], Bools]:
        """The terminals of each site's devices, present or announced, and which sites have a device now."""
        sites = self.sites
        terminals: dict[int, set[int]] = {site: set(at.tolist()) for site, at in enumerate(sites.device_terminals)}
        present = np.zeros(len(sites), bool)
        for state in (state for state in states.values() if state.name):
            pairs = np.column_stack(
                [sites.site_of(state.name, state.bus), self._labels.positions(state.bus, state.phases)]
            )
            for site, terminal in np.unique(pairs[pairs[:, 0] != NO_SITE], axis=0).tolist():
                terminals[site].add(terminal)
                present[site] = True
        return terminals, present

    def _own_kva(self, start_s: float, background_kva: Complexes) -> Complexes:
        """For each row of `Sites.own`, its profile and its share of how far the forecast is from the profiles."""
        own = self.sites.own
        slots = background_kva.shape[1]
        error_kva = background_kva - self.model.background.window(start_s, slots)
        return own.kva.window(start_s, slots) + own.share[:, None] * error_kva[own.terminal]

    def _search(self, step: int, network: Network, outlook: SiteOutlook, limits: list[Floats]) -> EnvelopeSearch | None:
        """For the first slot. None if its power flow has no solution with every meter at zero."""
        background_kva = outlook.background_kva[:, 0]
        fixed_kva = outlook.fixed_kva[:, 0]
        idle = network.solve(background_kva[:, None], fixed_kva[:, None])
        if not idle.converged[0]:
            return None
        ceilings = self._within_step(step, network, outlook, idle, limits)
        terminals = tuple(np.unique(outlook.corners.spread.indices).tolist())
        responses = _responses(
            self.model.network(network.state.topology), terminals, len(limits), self._kvar_per_kw > 0
        )
        return EnvelopeSearch(network, background_kva, fixed_kva, ceilings, outlook.corners, responses)

    def _within_step(
        self, step: int, network: Network, outlook: SiteOutlook, idle: Flow, ceilings: list[Floats]
    ) -> list[Floats]:
        """The ceilings, less what the rest of the grid adds in the worst of the intervals that a step spans."""
        model = self.model
        if model.detail is None or self._own_detail is None or not self._knows_profiles:
            return ceilings
        if not (within := intervals(model, step)):
            return ceilings
        own = self.sites.own
        kva = from_mean(model, step, model.detail, model.background)
        own_kva = from_mean(model, step, self._own_detail, own.kva)
        np.subtract.at(kva, own.terminal, own_kva.real)
        flow = network.solve(outlook.background_kva[:, :1] + kva, outlook.fixed_kva[:, [0] * len(within)])
        rises = (
            limited(flow, kind) - limited(idle, kind)
            if kind < CURRENT
            else abs(phasors(flow, kind) - phasors(idle, kind))
            for kind in range(len(ceilings))
        )
        return [
            top - RISE_AT_CORNER * np.fmax.reduce(rise, axis=1, initial=0.0)
            for top, rise in zip(ceilings, rises, strict=True)
        ]

    def _at_rest(self, network: Network, solve: Callable[[Network], Flow]) -> Network:
        """The network at the positions in which some powers leave the regulators."""
        controls = self.model.controls

        def moved(positions: Positions) -> Network:
            return self.model.network(controls.moved(network.state, positions))

        settled = controls.settle(controls.positions(network.state), lambda positions: solve(moved(positions)))[0]
        return moved(settled.positions)

    def _held_by_regulators(self, search: EnvelopeSearch, start: Network, widths: Floats, corners: Ints) -> float:
        """The part of the widths at which the corners also hold once the regulators have moved on from `start`."""

        def holds(part: float) -> bool:
            for kva in search.corners.powers(corners, part * widths).T[:, :, None]:
                network = self._at_rest(start, partial(search.flow, kva))
                if network.state != search.network.state and search.greatest_use(search.flow(kva, network)) > ALLOWED:
                    return False
            return True

        if holds(1.0):
            return 1.0
        part = 0.0
        for halving in range(1, HALVINGS + 1):
            part += 0.5**halving * holds(part + 0.5**halving)
        return part


@lru_cache(maxsize=2)
def _responses(network: Network, terminals: tuple[int, ...], kinds: int, reactive: bool) -> Responses:
    return Responses(network, np.array(terminals), kinds, reactive)


def _announced(
    grid_forecast: GridForecast, own_kw: Floats, has_devices: Bools, outside_kw: float
) -> tuple[Floats, Floats]:
    """The cap and the floor on all devices as cuts: their slopes, and their room in each slot."""
    slopes = np.eye(2)[:, :, None] * has_devices
    slots = own_kw.shape[1]
    rest_kw = has_devices @ own_kw - outside_kw
    room = [grid_forecast.cap_kw[:slots] + rest_kw, -grid_forecast.floor_kw[:slots] - rest_kw]
    return slopes, np.maximum(room, 0.0)
