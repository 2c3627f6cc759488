"""Our addition to the published algorithm: a token carries the joint imbalance from agent to agent.

Under (22) each agent pays recourse on its own share, so none can make up for another's rounding. With the token, each
in turn is allotted all that the others leave. Against the bare recourse prices that would stall at once, because two
agents never move together. So the laps are those of the method of multipliers, with a penalty that rises from lap to
lap, and only the last ones use the recourse prices themselves.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from controllers.methods.stochastic_primal.agent import PrimalAgent
from controllers.methods.stochastic_primal.curves import Allocation, Curve
from controllers.methods.stochastic_primal.messaging import Tour
from controllers.methods.stochastic_primal.rows import PricedRows
from grid_models.arrays import Floats

FIRST_PENALTY = 3.0
LAST_PENALTY = 30.0
"""In price levels, per the sum of all agents' ranges."""
RELAXED_PART = 0.6
"""Of the laps: those that ignore the integers, and so find the prices."""
SWITCH_EVERY = 3
EXACT_LAPS = 2
_STEPS = 3.0 ** np.arange(-7, 1)
_OFFSETS = np.concatenate([-_STEPS[::-1], [0.0], _STEPS])
_MIDDLES = np.concatenate([[-1.5], (_OFFSETS[1:] + _OFFSETS[:-1]) / 2, [1.5]])


class Token(NamedTuple):
    amount: Floats
    cost: float
    """The sums over all agents, of their present schedules."""
    prices: Floats
    keep: bool
    """Whether the last lap's schedules are the best so far."""


class Settlement:
    """Each agent holds in `kept` its part of the best joint schedule that it has been told of."""

    def __init__(self, rows: PricedRows, agents: list[PrimalAgent], tour: Tour, schedules: list[Floats]) -> None:
        self.rows = rows
        self.agents = agents
        self.tour = tour
        self.now = list(schedules)
        self.kept = list(schedules)
        self.best = np.inf
        self.bound = -np.inf
        self._whole = list(schedules)
        self.bounding_prices = np.zeros_like(rows.price)

    def run(self, multipliers: Floats, laps: int, deadline: float, on_lap: Callable[[], None]) -> bool:
        """From the agents' `multipliers`. With no `laps`, only the exact ones. False if the token was lost or late."""
        rows = self.rows
        channel = self.tour.peers.channel
        began = time.perf_counter()

        def join(k: int, token: Token) -> Token:
            agent = self.agents[k]
            x = self.now[k]
            prices = token.prices + multipliers[k] / len(self.agents)
            return Token(token.amount + agent.matrix @ x, token.cost + agent.cost(x), prices, False)

        before = channel.traffic.rounds
        token = self.tour.lap(Token(np.zeros(len(rows.sign)), 0.0, np.zeros_like(rows.price), False), join)
        if token is None:
            return False
        if (budget := channel.conditions.rounds) is not None:
            lap_rounds = 1.25 * max(channel.traffic.rounds - before, 1)
            laps = min(laps, int((budget - channel.traffic.rounds) / lap_rounds) - EXACT_LAPS - 1)
        token, self.bounding_prices, switched = self._judged(token), token.prices, 0
        for lap in range(laps):
            # Under a time limit, the penalty rises with the clock if that is faster.
            done = max(lap / laps, 1.25 * (time.perf_counter() - began) / max(deadline - began, 1e-9))
            if done >= 1:
                break
            relaxed = done < RELAXED_PART
            penalty = (
                FIRST_PENALTY * (LAST_PENALTY / FIRST_PENALTY) ** done * rows.level / rows.width.sum(axis=0).clip(1e-9)
            )
            if (token := self._smooth_lap(token, penalty[:, None], relaxed, switched % SWITCH_EVERY == 0)) is None:
                return False
            if relaxed:
                self.bounding_prices = token.prices
            else:
                token = self._judged(token)
                switched = switched + 1
            on_lap()
        for _ in range(EXACT_LAPS):
            if (token := self._lap(token, self._exact)) is None:
                return False
            token = self._judged(token)
            on_lap()
            if time.perf_counter() > deadline:
                break
        return self._close(token)

    def _judged(self, token: Token) -> Token:
        cost = token.cost + self.rows.recourse_cost(token.amount)
        keep = cost < self.best
        self.best = min(cost, self.best)
        return token._replace(keep=keep)

    def _lap(self, token: Token, answer: Callable[[int, Floats, Token], Floats]) -> Token | None:
        def visit(k: int, token: Token) -> Token:
            agent = self.agents[k]
            old = self.now[k]
            if token.keep:
                self.kept[k] = old
            own = agent.matrix @ old
            new = self.now[k] = answer(k, own, token)
            amount = token.amount + agent.matrix @ new - own
            cost = token.cost + agent.cost(new) - agent.cost(old)
            return Token(amount, cost, token.prices, token.keep)

        after = self.tour.lap(token, visit)
        return None if after is None else after._replace(keep=False)

    def _exact(self, k: int, own: Floats, token: Token) -> Floats:
        rows = self.rows
        return self.agents[k].respond(Allocation(rows.sign, -rows.excess(token.amount - own), rows.price).curve)

    def _smooth_lap(self, token: Token, penalty: Floats, relaxed: bool, switch: bool) -> Token | None:
        rows = self.rows

        def answer(k: int, own: Floats, token: Token) -> Floats:
            width = rows.width[k][:, None]
            pushed = token.prices + penalty * rows.excess(token.amount)
            moved = pushed[:, :, None] + (penalty * rows.sign)[:, :, None] * (width * _MIDDLES)[:, None, :]
            slopes = (rows.sign[:, :, None] * np.clip(moved, 0.0, rows.price[:, :, None])).sum(axis=1)
            curve = Curve(own[:, None] + width * _OFFSETS, slopes)
            if relaxed:
                return self.agents[k].relaxed(curve)[0]
            self._whole[k] = self.agents[k].respond(curve, None if switch else self._whole[k])
            return self._whole[k]

        if (after := self._lap(token, answer)) is None:
            return None
        return after._replace(prices=np.clip(after.prices + penalty * rows.excess(after.amount), 0.0, rows.price))

    def _close(self, token: Token) -> bool:
        """Tell everyone which schedule stands, and add up the Lagrangian bound on the way."""

        def visit(k: int, token: Token) -> Token:
            if token.keep:
                self.kept[k] = self.now[k]
            least = self.agents[k].cheapest((self.rows.sign * token.prices).sum(axis=1))[1]
            return token._replace(cost=token.cost + least)

        prices = self.bounding_prices
        after = self.tour.lap(token._replace(cost=-float(np.vdot(prices, self.rows.limit)), prices=prices), visit)
        if after is not None:
            self.bound = after.cost
        return after is not None
