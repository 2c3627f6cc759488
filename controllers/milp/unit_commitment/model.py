"""Unit commitment as a block problem: Feizollahi, "Large-Scale Unit Commitment" (2015), section 4.2."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from scipy import sparse

from controllers.milp.block import Block, Milp
from controllers.milp.generator import Commitment, add_generator
from controllers.milp.problem import BlockProblem, Solution
from controllers.milp.unit_commitment.check import schedule_cost, schedule_faults
from controllers.milp.unit_commitment.system import GeneratingUnit, Rules, Source, System
from grid_models.arrays import Bools, Floats, Ints
from grid_models.power_flow.dc import DcNetwork

NETWORK = "(network)"
"""The name of the block that holds the lines."""
MANY_BINARIES = 2000
"""Beyond this, HiGHS would take hours to prove its usual gap."""
_LARGE_DEFAULTS = {"central": {"gap_percent": 0.9, "time_limit_s": 1800.0}, "release-and-fix": {"time_limit_s": 300.0}}
_PER_RAD = 1000.0
"""Angles are in milliradians, which keeps the factors of stiff lines within what HiGHS scales well."""


class CommitmentProblem(BlockProblem):
    """A block for each unit and source, tied by the balance (97) and the reserves (96).

    A network is one more block, of phase angles (107) or of line sensitivities (103). The two allow the same schedules.
    """

    def __init__(self, system: System, form: Literal["angles", "sensitivities"] = "angles") -> None:
        self.system = system
        self.form = form
        self.fed: Ints = np.unique([plant.node for plant in system.plants])
        blocks = [plant_block(plant, system.rules, system.network is not None) for plant in system.plants]
        rows: dict[str, Any] = {"balance": (system.demand_mw.sum(axis=0),) * 2}
        rows |= {name: (need, None) for name, need in system.rules.required.items()}
        if system.network is not None:
            blocks.append(self._network_block(system.network))
            rows |= {f"node {node}": (0.0, 0.0) for node in self.fed}
        super().__init__(blocks, rows)
        if len(system.units) * system.rules.slots > MANY_BINARIES:
            self.defaults = _LARGE_DEFAULTS  # type: ignore[misc]

    def _network_block(self, network: DcNetwork) -> Block:
        block = Block(NETWORK)
        demand = self.system.demand_mw
        slots = self.system.rules.slots
        fed = block.variable("fed", (len(self.fed), slots), lower=-np.inf)
        for index, node in enumerate(self.fed):
            block.contribute(f"node {node}", -fed[index * slots : (index + 1) * slots])
        placed = sparse.eye_array(network.nodes, format="csc")[:, self.fed]
        factors = network.flows(placed.toarray())
        base = network.flows(-demand)
        lines = self._can_bind(network, factors, base)

        def each_slot(matrix: Any) -> sparse.sparray:
            return sparse.kron(sparse.csr_array(matrix), sparse.eye_array(slots), format="csr")

        if self.form == "angles":
            free = np.where(np.arange(network.nodes) > 0, np.inf, 0.0)[:, None]
            angle = block.variable("angle", demand.shape, lower=-free, upper=free) / _PER_RAD
            # The balance of the reference node follows from the others' and the system's.
            block.require(each_slot(network.laplacian[1:]) @ angle == each_slot(placed[1:]) @ fed - demand[1:])
            flow = each_slot(network.flow_matrix[lines]) @ angle
        else:
            flow = each_slot(np.where(abs(factors) > 1e-9, factors, 0.0)[lines]) @ fed + base[lines]
        if len(lines):
            block.require(flow <= network.high_mw[lines].repeat(slots), flow >= network.low_mw[lines].repeat(slots))
        return block

    def _can_bind(self, network: DcNetwork, factors: Floats, base: Floats) -> Ints:
        """The lines that some outputs within the plants' capacities would overload."""
        plants = self.system.plants
        at = np.searchsorted(self.fed, [plant.node for plant in plants])
        reach = abs(factors) @ np.bincount(at, [plant.capacity_mw for plant in plants])
        return np.flatnonzero(
            (base.max(axis=1) + reach > network.high_mw) | (base.min(axis=1) - reach < network.low_mw)
        )

    def milp(self) -> Milp:
        """Starts and stops come out whole by themselves. Told so, HiGHS needs a fraction of the time on hard cases."""
        return replace(super().milp(), integer=switching(self.blocks))

    def completed(self, plants: Solution) -> Solution:
        """The solution that has these plants' values."""
        system = self.system
        if system.network is None:
            return plants
        fed = np.zeros(system.demand_mw.shape)
        for plant in system.plants:
            fed[plant.node] += plants[plant.name]["power"]
        angles = {"angle": _PER_RAD * system.network.angles(fed - system.demand_mw)} if self.form == "angles" else {}
        return {**plants, NETWORK: {"fed": fed[self.fed], **angles}}

    def cost(self, solution: Solution) -> float:
        return schedule_cost(self.system, solution)

    def violations(self, solution: Solution) -> list[str]:
        return schedule_faults(self.system, solution) or super().violations(solution)

    def describe(self, solution: Solution | None) -> dict[str, Any]:
        if solution is None:
            return dict.fromkeys(("on", "power_mw", "renewable_mw", "reserve_mw"))
        units = self.system.units

        def listed(plants: Any, variable: str) -> dict[str, list[float]]:
            return {plant.name: (solution[plant.name][variable].round(9) + 0.0).tolist() for plant in plants}

        return {
            "on": {name: [round(state) for state in states] for name, states in listed(units, "on").items()},
            "power_mw": listed(units, "power"),
            "renewable_mw": listed(self.system.sources, "power"),
            "reserve_mw": {name: listed(units, name) for name in self.system.rules.required},
        }


def switching(blocks: Sequence[Block]) -> Bools:
    """Which of the blocks' columns are whole wherever `on` is."""
    names = ("on", "start", "stop", "warm")
    return np.concatenate([np.full(at.size, name in names) for block in blocks for name, at in block.columns.items()])


def plant_block(plant: GeneratingUnit | Source, rules: Rules, at_node: bool) -> Block:
    """It contributes to `balance`, to the reserves that are required and, if `at_node`, to `node N`."""
    block = Block(plant.name)
    if isinstance(plant, Source):
        power = block.variable("power", rules.slots, lower=plant.low_mw, upper=plant.high_mw)
        block.minimise(plant.cost * power)
    else:
        within_ramp = bool(rules.required) and not rules.ten_minutes
        made = add_generator(block, plant.generator, rules.slots, reserve=within_ramp)
        if within_ramp:
            block.columns = {"spinning" if key == "reserve" else key: at for key, at in block.columns.items()}
        elif rules.required:
            _add_reserves(block, plant, made, rules)
        for name in rules.required:
            block.contribute(name, block[name])
        power = made.power
    block.contribute("balance", power)
    if at_node:
        block.contribute(f"node {plant.node}", power)
    return block


def _add_reserves(block: Block, unit: GeneratingUnit, made: Commitment, rules: Rules) -> None:
    """(90) to (94). Ten minutes are a sixth of the hourly ramp."""
    most = unit.capacity_mw
    generator = unit.generator
    running = min(generator.ramp_up / rules.slot_h / 6, most)
    starting = min(generator.start_limit, most) / 6
    held = {name: block.variable(name, rules.slots, upper=most) for name in rules.required}
    if "spinning" in held:
        block.require(held["spinning"] <= running * made.on, made.power + held["spinning"] <= most * made.on)
    if "non_spinning" in held:
        block.require(held["non_spinning"] <= starting + (running - starting) * made.on)
    if set(held) != {"spinning"}:
        block.require(sum(held.values(), made.power) <= most)
