"""Whether a schedule can be run, and what it costs, from the data alone. Nothing here reads the MILP's rows."""

from collections.abc import Iterator, Mapping
from itertools import islice

import numpy as np

from controllers.milp.generator import Generator
from controllers.milp.problem import TOLERANCE, Solution
from controllers.milp.unit_commitment.system import RESERVES, GeneratingUnit, Rules, System
from grid_models.arrays import Bools, Floats

MOST_FAULTS = 10


def schedule_cost(system: System, schedule: Solution) -> float:
    running = sum(u.generator.cost(schedule[u.name]["on"], schedule[u.name]["power"]) for u in system.units)
    return float(running + sum((s.cost * schedule[s.name]["power"]).sum() for s in system.sources))


def schedule_faults(system: System, schedule: Solution) -> list[str]:
    """The first few rules that it breaks. It reads `on`, `power` and the reserves of each plant, and nothing else."""
    return list(islice(_faults(system, schedule), MOST_FAULTS))


def _faults(system: System, schedule: Solution) -> Iterator[str]:
    for unit in system.units:
        yield from (f"{unit.name}: {fault}" for fault in _unit_faults(unit, system.rules, schedule[unit.name]))
    for source in system.sources:
        power = schedule[source.name]["power"]
        outside = np.maximum(source.low_mw - power, power - source.high_mw)
        yield from _over(f"{source.name}: output is outside its range", outside, source.capacity_mw)
    fed = -system.demand_mw
    size = float(abs(system.demand_mw).sum(axis=0).max())
    for plant in system.plants:
        fed[plant.node] += schedule[plant.name]["power"]
    yield from _over("output misses demand", abs(fed.sum(axis=0)), size)
    for name, need in system.rules.required.items():
        held = sum(schedule[unit.name][name] for unit in system.units)
        yield from _over(f"{name} reserve is short", need - held, need.max())
    if (network := system.network) is not None:
        flows = network.flows(fed)
        excess = np.maximum(flows - network.high_mw[:, None], network.low_mw[:, None] - flows)
        label = {node: bus for bus, node in (system.bus_node or {}).items()}
        for line in np.flatnonzero((excess > 0).any(axis=1)):
            a, b = (label.get(node, "?") for node in network.ends[line])
            yield from _over(f"the branch from bus {a} to {b} is overloaded", excess[line], abs(flows[line]).max())


def _unit_faults(unit: GeneratingUnit, rules: Rules, values: Mapping[str, Floats]) -> Iterator[str]:
    g = unit.generator
    power = values["power"]
    on = values["on"] > 0.5
    spinning, non_spinning, operating = (values.get(name, 0 * power) for name in RESERVES)
    was_on = np.append(g.on, on[:-1])
    above = power - g.least * on
    rise = np.diff(above, prepend=(g.output - g.least) * g.on)
    # PGLib-UC counts reserve against the ramp and the limits at a start and a stop. The thesis has limits of its own.
    extra = 0 * power if rules.ten_minutes else spinning
    excess = {
        "output is below its minimum": -above,
        "output and spinning reserve exceed its capacity": power + spinning - g.most * on,
        "it ramps up too fast": rise + extra - g.ramp_up,
        "it ramps down too fast": -rise - g.ramp_down,
        "it starts too high": np.where(on & ~was_on, power + extra - g.start_limit, 0.0),
        "it stops from too high": np.where(was_on & ~on, np.append(g.output, (power + extra)[:-1]) - g.stop_limit, 0.0),
        "a reserve is negative": -np.min([spinning, non_spinning, operating], axis=0),
        "its reserves exceed its capacity": power + spinning + non_spinning + operating - g.most,
    }
    if rules.ten_minutes:
        ramp = g.ramp_up / rules.slot_h / 6
        excess["spinning reserve is out of reach"] = spinning - ramp
        excess["non-spinning reserve is out of reach"] = non_spinning - np.where(
            on, ramp, min(g.start_limit, g.most) / 6
        )
    for what, amounts in excess.items():
        yield from _over(what, amounts, g.most)
    if not (abs(values["on"] - on) <= TOLERANCE).all():
        yield "it is neither on nor off"
    yield from _timing_faults(g, on)


def _timing_faults(generator: Generator, on: Bools) -> Iterator[str]:
    state = generator.on
    since = generator.since
    for slot, now in enumerate(on):
        if generator.must_run and not now:
            yield f"it must run, and is off in slot {slot}"
        if now != state and since < (generator.min_up if state else generator.min_down):
            yield f"it {'stops' if state else 'starts'} in slot {slot}, after only {since}"
        since = since + 1 if now == state else 1
        state = now


def _over(what: str, excess: Floats, size: float) -> Iterator[str]:
    for slot in np.flatnonzero(~(excess <= TOLERANCE * max(size, 1.0)))[:1]:
        yield f"{what} by {excess[slot]:.6g} MW in slot {slot}"
