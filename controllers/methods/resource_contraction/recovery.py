"""Ours: from the dual's mix of replies to one feasible point, by offers that the coordinator accepts or declines."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from controllers.methods.resource_contraction.coupling import Coupling
from controllers.methods.resource_contraction.dual import CuttingPlaneDual, DualCuts
from controllers.methods.resource_contraction.exchange import Exchange
from controllers.methods.resource_contraction.slack_kernels import admit, port_room
from grid_models.arrays import Bools, Floats

MOST_PASSES = 30
DISCOUNTS = (0.9, 0.5, 0.0)
"""Slack that is left over is offered at these shares of its price, so that it goes first to those who value it most."""


class PrimalPoint:
    """The replies that the agents hold at present, as the coordinator knows them."""

    def __init__(self, coupling: Coupling, exchange: Exchange, replies: dict[int, Floats]) -> None:
        self.coupling = coupling
        self.exchange = exchange
        self.replies = replies
        self.take(replies, {k: np.ones(len(reply), bool) for k, reply in replies.items()})

    @classmethod
    def from_mix(cls, dual: DualCuts, exchange: Exchange, rng: np.random.Generator, offset: float) -> "PrimalPoint":
        """Each group's agents share out its mixed replies by their weights, rounded at `offset`, from 0 to 1."""
        coupling = dual.coupling
        mix = dual.shares()
        requests = {}
        used = np.unique(np.concatenate([iterations for iterations, _ in mix]))
        prices = np.array([coupling.by_port.T @ dual.asked[iteration] for iteration in used])
        for k, (groups, ports) in enumerate(zip(coupling.groups, coupling.ports, strict=True)):
            chosen = np.empty(len(groups), np.int64)
            for group in np.unique(groups):
                iterations, weights = mix[group]
                members = rng.permutation(np.flatnonzero(groups == group))
                places = (np.arange(len(members)) + offset) / len(members) * weights.sum()
                chosen[members] = iterations[np.searchsorted(np.cumsum(weights)[:-1], places)]
            requests[k] = prices[np.searchsorted(used, chosen)[:, None], ports]
        return cls(coupling, exchange, exchange.ask("respond", requests))

    def take(self, offers: dict[int, Floats], accepted: dict[int, Bools]) -> None:
        self.exchange.adopt(accepted)
        self.replies |= {k: np.where(yes[:, None], offers[k], self.replies[k]) for k, yes in accepted.items()}
        self.totals = self.coupling.totals(self.replies)
        self.excess = self.coupling.excess(self.totals)
        self.cost = float(sum(reply[:, -1].sum() for reply in self.replies.values()))

    @property
    def feasible(self) -> bool:
        return not self.excess.any()

    def repair(self, prices: Floats, surcharge: float, most: float) -> None:
        """Put a rising surcharge on the broken rows, and accept the moves that relieve them most cheaply."""
        for _ in range(MOST_PASSES):
            if self.feasible:
                return
            moved = self._trade(prices + surcharge * np.sign(self.excess), prices)
            if not moved and surcharge > most:
                return
            surcharge *= 2 if moved else 10

    def force(self, prices: Floats, surcharge: float, rng: np.random.Generator) -> bool:
        """Let one agent relieve the worst row even if it breaks others, as a unit with a minimum output may have to."""
        coupling = self.coupling
        worst = np.argmax(abs(self.excess))
        push = np.sign(self.excess) * (np.arange(len(prices)) == worst)
        offers = self.exchange.ask("respond", coupling.at_ports(prices + surcharge * push))
        pushed = coupling.at_ports(push)
        priced = coupling.at_ports(prices)
        ranks = []
        for k, offer in offers.items():
            step = offer - self.replies[k]
            helps = (step[:, :-1] * pushed[k]).sum(axis=1) < -coupling.tolerance[worst]
            ranks.append(np.where(helps, step[:, -1] + (step[:, :-1] * priced[k]).sum(axis=1), np.inf))
        rank = np.concatenate(ranks)
        if not (able := np.isfinite(rank).sum()):
            return False
        # Mostly the cheapest, but not always, or two agents could undo each other's moves for ever.
        self.take(offers, self._by_team(np.arange(len(rank)) == np.argsort(rank)[(rng.geometric(0.6) - 1) % able]))
        return True

    def _by_team(self, chosen: Bools) -> dict[int, Bools]:
        return dict(enumerate(np.split(chosen, np.cumsum([len(ports) for ports in self.coupling.ports])[:-1])))

    def improve(self, prices: Floats, good: Callable[[float], bool]) -> None:
        """Accept moves that lower the true cost and fit in the slack that is left."""
        for discount in DISCOUNTS:
            for _ in range(MOST_PASSES):
                if good(self.cost) or not self._trade(discount * prices, prices):
                    break

    def settle(self, prices: Floats, iterations: int) -> None:
        """With all integers held the rest is convex, so a mix of replies is itself feasible, even for equalities."""
        coupling = self.coupling
        exchange = self.exchange
        if not (free := [k for k, agent_group in enumerate(exchange.agent_groups) if agent_group.divisible]):
            return

        def ask(prices: Floats) -> dict[int, Floats]:
            requests = coupling.at_ports(prices)
            return self.replies | exchange.ask("respond", {k: requests[k] for k in free})

        exchange.freeze(free, True)
        dual = CuttingPlaneDual(coupling, ask, prices)
        if dual.maximise(1e-6, iterations) and (dual.has_slack or not self.feasible):
            mix = dual.mix()
            requests = {}
            asked = np.array([coupling.by_port.T @ prices for prices in dual.asked])
            for k in free:
                taken, weights = mix[coupling.groups[k][0]]
                requests[k] = np.column_stack([weights, asked[taken[:, None], coupling.ports[k]]]).reshape(1, -1)
            self.take(exchange.ask("blend", requests), dict.fromkeys(free, np.ones(1, bool)))
        exchange.freeze(free, False)

    def _trade(self, asking: Floats, prices: Floats) -> bool:
        """One round of offers at the prices `asking`, ranked at `prices`. Whether any was accepted."""
        coupling = self.coupling
        by_port = self.coupling.by_port
        matrix = (by_port.indptr.astype(np.int64), by_port.indices.astype(np.int64), by_port.data)
        below = np.maximum(self.totals - coupling.lower, 0)
        above = np.maximum(coupling.upper - self.totals, 0)
        fall, rise = port_room(*matrix, below, above)
        requests = coupling.at_ports(asking)
        for k, ports in enumerate(coupling.ports):
            use = self.replies[k][:, :-1]
            requests[k] = np.hstack([requests[k], use - fall[ports], use + rise[ports]])
        offers = self.exchange.ask("respond_within", requests)
        steps = [offers[k] - self.replies[k] for k in range(len(offers))]
        dearer = np.concatenate([step[:, -1] for step in steps])
        starts = np.cumsum([0, *np.concatenate([np.count_nonzero(step[:, :-1], axis=1) for step in steps])])
        places = np.concatenate([at[step[:, :-1] != 0] for at, step in zip(coupling.ports, steps, strict=True)])
        amounts = np.concatenate([step[:, :-1][step[:, :-1] != 0] for step in steps])
        changes = sparse.csr_array((amounts, places, starts), (len(dearer), by_port.shape[1]))
        loss = dearer + changes @ (by_port.T @ prices)
        if self.feasible:
            wanted = np.flatnonzero(dearer < -1e-9 * abs(self.cost) - 1e-12)
            rank = loss[wanted] / -dearer[wanted] + 1e-9 * dearer[wanted]
        else:
            broken = np.flatnonzero(self.excess)
            relief = sparse.coo_array(changes @ coupling.matrix[broken].T)
            given = -relief.data * np.sign(self.excess[broken])[relief.col]
            useful = np.minimum(given, abs(self.excess[broken])[relief.col])
            # Relief beyond the excess leaves slack unused, which is lost at its price.
            loss += np.bincount(relief.row, (given - useful) * abs(prices[broken])[relief.col], len(loss))
            helped = np.bincount(relief.row, useful, len(loss))
            wanted = np.flatnonzero((helped > 0) & np.isfinite(dearer))
            rank = loss[wanted] / helped[wanted]
        limits = np.array([coupling.lower, coupling.upper, coupling.tolerance])
        order = wanted[np.argsort(rank)]
        accepted = admit(*matrix, limits, self.totals.copy(), order, starts, places, amounts, not self.feasible)
        if accepted.any():
            self.take(offers, self._by_team(accepted))
        return bool(accepted.any())
