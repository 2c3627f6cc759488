"""Self-triggered best-response dynamics (Cortés, UC San Diego thesis, 2015, section 6.3), in the charging game.

A vehicle's payoff is the negative of what it adds to the valley-filling cost, so that cost is the game's potential.
The payoff depends on the others only through their sum. Ours: a meter keeps that sum, in place of a message from
every other player at each update. It decides nothing.
"""

import math
import time
from typing import Annotated

import numpy as np
from pydantic import Field

from controllers.communication.star import Star
from controllers.formulation.duality import set_bound
from controllers.formulation.problem import Plan, Problem
from controllers.formulation.status import Status
from controllers.methods.method import Method
from controllers.methods.peers.algorithm import rounds_to_cross
from controllers.methods.peers.owners import Owners
from grid_models.arrays import Bools, Floats, Ints
from grid_models.tables.table import Positive, Table

MOST_ROUNDS = 50_000


class TriggerOptions(Table):
    """Times are those of the dynamics, in which a player covers 63 % of the way to its best response in one unit."""

    min_wait: Annotated[Positive, Field(ge=1e-6, le=10)] | None = None
    """Remark 6.2's least time between updates, which is also one round. By default one over the number of players."""
    rest_wait: Annotated[Positive, Field(le=100)] = 0.5
    """Lemma 6.2's wait of a player that is at its best response."""
    periodic: bool = False
    """Update in every round instead: the comparator."""


def trigger_time(linear: Floats, square: Floats, threat: Floats, epsilon: Floats) -> Floats:
    """The time that solves (6.9), for players that could gain `linear + square`, which is more than `epsilon`.

    With a share `q = exp(-t)` of the way still to go, the gain is `linear q + square q^2`, and the others can have
    spoilt `threat (1 - q)` of it.
    """
    b = linear + threat
    c = threat + epsilon
    return -np.log(2 * c / (b + np.sqrt(b * b + 4 * square * c)))


def radius(position: Floats) -> Floats:
    """For (6.5): no schedule with the same energy lies farther off. The player's own set would tell its charger."""
    return np.hypot(position.sum(axis=1), np.linalg.norm(position, axis=1))


class Legs:
    """Each player's motion (6.4) since its last update: from `start` towards `target`, for `moves` rounds."""

    def __init__(self, words: Floats, began: Ints) -> None:
        """A leg `answers` the meter's word of that round, and asks for the next after `wait` rounds.

        `words`, `(players, 2 slots + 3)`, are the players' messages, and `began` the rounds of their sending.
        """
        self.start, self.target = np.split(words[:, :-3], 2, axis=1)
        self.answers, self.moves, self.wait = words[:, -3:].T
        self.began = began

    def position(self, now: int, tick: float) -> Floats:
        left = np.exp(-tick * np.minimum(now - self.began, self.moves))
        return self.target + left[:, None] * (self.start - self.target)


class Players:
    def __init__(self, problem: Problem, options: TriggerOptions) -> None:
        self.owners = owners = Owners(problem)
        self.options = options
        count = len(owners)
        self.tick = options.min_wait or 1 / count
        self.rest = 1 if options.periodic else math.ceil(options.rest_wait / self.tick)
        self.bend = float(np.square(problem.objective.curvature[:, 0]).sum())
        start = np.concatenate(problem.start or [fleet.safe() for fleet in problem.fleets])[:, 0]
        start = owners.respond(np.arange(count), -self.bend * start, 1 / self.bend)
        self.longest = np.sqrt(start.sum(axis=1) * np.minimum(owners.upper_kw.max(axis=1), owners.need))
        """No schedule of the player has a greater norm."""
        self.epsilon = problem.gap_percent / 100 * 0.25 * self.bend * np.square(start).sum(axis=1) + 1e-12
        """A player that could gain less counts as being at its best response."""
        self.words = np.column_stack([start, start, np.zeros((count, 2)), np.ones(count)])
        self.legs = Legs(self.words, np.zeros(count, np.int64))

    def update(self, who: Ints, news: Floats, dated: Ints, now: int) -> None:
        """Begin new legs. `news`, `(who, slots + 1)`, is the sum of the others' positions and that of their radii."""
        here = Legs(self.words[who], self.legs.began[who]).position(now, self.tick)
        prices = self.owners.tariff[who] + self.bend * news[:, :-1]
        best = self.owners.respond(who, prices, 1 / self.bend)
        linear = np.maximum(((prices + self.bend * best) * (here - best)).sum(axis=1), 0.0)
        square = 0.5 * self.bend * np.square(here - best).sum(axis=1)
        moving = linear + square > self.epsilon[who]
        moves = np.zeros(len(who))
        threat = 2 * self.bend * self.longest[who] * news[:, -1]
        safe = trigger_time(linear[moving], square[moving], threat[moving], self.epsilon[who][moving])
        moves[moving] = 1 if self.options.periodic else np.maximum(safe // self.tick, 1)
        wait = np.where(moving, moves, self.rest)
        target = np.where(moving[:, None], best, here)
        self.words[who] = np.column_stack([here, target, dated, moves, wait])
        self.legs.began[who] = now


class SelfTriggered(Method):
    """The meter writes to a player when the time that the player has set itself is up, and again until it answers."""

    Options = TriggerOptions

    def plan(self, problem: Problem) -> Plan:
        players = Players(problem, self.options)
        star = self.channel.star(problem)
        status = self._play(players, star, problem)
        schedules = players.owners.by_fleet(players.legs.position(self.channel.traffic.rounds + 1, players.tick))
        # An observer's bound, from the tangent of the convex cost. No player acts on it.
        totals = problem.totals(schedules)
        cost = problem.cost(schedules)
        slope = problem.objective.gradient(totals)
        least = sum(fleet.dual_value(problem.by_node(slope), problem.shortfall_penalty) for fleet in problem.fleets)
        bound = problem.objective.value(totals) - float(np.vdot(slope, totals)) + least
        plan = Plan(schedules, status, cost, made_locally=True)
        set_bound(plan, bound, problem.scale(cost, totals))
        return plan

    def _play(self, players: Players, star: Star, problem: Problem) -> Status:
        channel = self.channel
        count = star.agents
        down = star.broadcast("others", np.zeros((count, problem.slots + 1)))
        up = star.gather("leg", np.zeros_like(players.words))
        # A word and its answer may each be relayed by every player.
        relays = 1 if set(channel.conditions.shapes) <= {"star", "complete"} or channel.reliable else count
        patience = 2 * players.rest + 4 * rounds_to_cross(channel.conditions, relays)
        known = Legs(up.heard, up.sent_in)  # A view: it follows the meter's mailbox.
        total = np.zeros(problem.slots + 1)
        still_since = channel.traffic.rounds + 2
        read = np.full(count, -1)
        lag = np.zeros(count, np.int64)
        for turn in range(MOST_ROUNDS):
            now = channel.traffic.rounds + 1
            position = known.position(now, players.tick)
            each = np.column_stack([position, radius(position)])
            before = total
            total = each.sum(axis=0)
            if not np.allclose(before, total, rtol=1e-12, atol=1e-12):
                still_since = now
            # An equilibrium: everyone has seen the sum as it is now, and has stayed.
            if ((known.answers >= still_since) & (known.moves == 0)).all() or now > still_since + patience:
                return Status.UNCHECKED
            if channel.spent:
                break
            channel.begin_round()
            answering: Bools = np.ones(count, bool)
            if turn:  # The first round only tells the meter where the players start.
                news = down.send(total - each, now >= known.began + known.wait)
                # After an update a player lets one round trip pass, or it would answer the same news twice.
                lag = np.where(down.fresh, now - down.sent_in, lag)
                answering = star.awake & (down.sent_in > read) & (now > players.legs.began + 2 * lag)
                if len(who := np.flatnonzero(answering)):
                    read[who] = down.sent_in[who]
                    players.update(who, news[who], read[who], now)
            up.send(players.words, answering)
            if time.monotonic() > problem.deadline:
                return Status.DEADLINE
        return Status.ROUND_LIMIT
