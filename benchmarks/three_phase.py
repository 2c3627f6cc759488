"""The three-phase power flow of a day's 96 slots, against OpenDSS and against power-grid-model.

python benchmarks/three_phase.py [MASTER.dss ...]

The masters are OpenDSS feeders, such as EPRI's scripts of the IEEE test feeders. The comparison with
power-grid-model needs the extra `benchmarks`, and uses pandapower's copy of the European feeder.
"""

import copy
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from grid_models.grids import Grid, load_grid
from grid_models.timeline import Timeline

DAY = Timeline(pd.Timestamp("2024-01-16", tz="UTC"), 900, 96)
FACTORS = 0.65 - 0.35 * np.cos(np.linspace(0, 2 * np.pi, 96))
TOLERANCE_PU = 1e-7
"""That of the controller's own flows."""


def fastest_s(work: Callable[[], object]) -> float:
    """The least CPU time in a second's repeats, after one call that may compile."""
    work()
    times: list[float] = []
    while sum(times) < 1 or len(times) < 3:
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return min(times)


def against_opendss(master: Path) -> None:
    """Both keep the snapshot's taps. OpenDSS starts each slot from the last one, and we start from no load."""
    from dss import DSS

    grid = load_grid(master).by_phase()
    network = grid.network()
    background_kva = grid.background(DAY, FACTORS).window(0, DAY.steps)
    engine = DSS.NewContext()
    engine.AllowEditor = engine.AllowChangeDir = False
    for command in (f'redirect "{master.resolve()}"', "set maxiter=200 maxcontroliter=200", "solve"):
        engine.Text.Command = command
    engine.Text.Command = f"set controlmode=off tolerance={TOLERANCE_PU}"
    engine.Text.Command = "batchedit load..* status=variable"
    circuit = engine.ActiveCircuit

    def theirs() -> np.ndarray:
        voltages = []
        for factor in FACTORS:
            circuit.Solution.LoadMult = factor
            circuit.Solution.Solve()
            voltages.append(circuit.AllBusVmagPu)
        return np.array(voltages)

    def ours() -> np.ndarray:
        return network.solve(background_kva, tolerance=TOLERANCE_PU).phase_vm_pu

    apart_pu = abs(ours().min(axis=0) - theirs().min(axis=1)).max()
    ours_s = fastest_s(ours)
    theirs_s = fastest_s(theirs)
    print(
        f"{master.parent.name}, {circuit.NumNodes:,} nodes: {1e3 * ours_s:.1f} ms against OpenDSS's "
        f"{1e3 * theirs_s:.0f} ms, {theirs_s / ours_s:.1f} times as fast; lowest voltages {apart_pu:.0e} pu apart"
    )


def power_grid_model_input(grid: Grid) -> dict[str, np.ndarray]:
    """For a net with one source, one Dyn transformer, lines and asymmetric loads."""
    from power_grid_model import initialize_array

    net = grid.net
    line = net.line
    trafo = net.trafo.iloc[0]
    source = net.ext_grid.iloc[0]
    lines = {"from_node": line.from_bus, "to_node": line.to_bus, "from_status": 1, "to_status": 1}
    for theirs, ours in (("r1", "r"), ("x1", "x"), ("r0", "r0"), ("x0", "x0")):
        lines[theirs] = line[f"{ours}_ohm_per_km"] * line.length_km
    tables = {
        "node": (len(net.bus), {"u_rated": 1e3 * net.bus.vn_kv}),
        "line": (len(line), lines | {"c1": 0, "c0": 0, "tan1": 0, "tan0": 0, "i_n": 1e3 * line.max_i_ka}),
        "transformer": (
            1,
            {"from_node": trafo.hv_bus, "to_node": trafo.lv_bus, "from_status": 1, "to_status": 1}
            | {"u1": 1e3 * trafo.vn_hv_kv, "u2": 1e3 * trafo.vn_lv_kv, "sn": 1e6 * trafo.sn_mva}
            | {"uk": trafo.vk_percent / 100, "pk": 1e4 * trafo.vkr_percent * trafo.sn_mva, "i0": 0, "p0": 0}
            | {"winding_from": 2, "winding_to": 1, "clock": 1, "tap_side": 0}
            | dict.fromkeys(("tap_pos", "tap_min", "tap_max", "tap_nom", "tap_size"), 0),
        ),
        "source": (1, {"node": source.bus, "status": 1, "u_ref": source.vm_pu, "sk": 1e6 * source.s_sc_max_mva}),
        "asym_load": (
            len(net.asymmetric_load),
            {"node": net.asymmetric_load.bus, "status": 1, "type": 0}
            | {"p_specified": 1e6 * net.asymmetric_load[["p_a_mw", "p_b_mw", "p_c_mw"]]}
            | {"q_specified": 1e6 * net.asymmetric_load[["q_a_mvar", "q_b_mvar", "q_c_mvar"]]},
        ),
    }
    made = {}
    first = 0
    for name, (count, columns) in tables.items():
        made[name] = initialize_array("input", name, count)
        made[name]["id"] = first + np.arange(count)
        first += count
        for column, values in columns.items():
            made[name][column] = np.asarray(values)
    return made


def against_power_grid_model() -> None:
    """Its batch call on one thread, by the faster of its two exact methods, with only the voltages as output."""
    from power_grid_model import PowerGridModel, initialize_array

    net = copy.deepcopy(load_grid("pandapower:ieee_european_lv_asymmetric").net)
    net.trafo["mag0_percent"] = 1e8  # Its transformer has no zero-sequence magnetising branch.
    balanced = load_grid(net)
    given = power_grid_model_input(balanced)
    model = PowerGridModel(given)
    update = initialize_array("update", "asym_load", (DAY.steps, len(given["asym_load"])))
    update["id"] = given["asym_load"]["id"]
    for column in ("p_specified", "q_specified"):
        update[column] = FACTORS[:, None, None] * given["asym_load"][column]
    for grid in (balanced, balanced.by_phase()):
        background_kva = grid.background(DAY, FACTORS).window(0, DAY.steps)

        def ours(grid: Grid = grid, background_kva: np.ndarray = background_kva) -> np.ndarray:
            flow = grid.network().solve(background_kva, tolerance=TOLERANCE_PU)
            return flow.phase_vm_pu if grid.unbalanced else flow.vm_pu

        def theirs(method: str, grid: Grid = grid) -> np.ndarray:
            return model.calculate_power_flow(
                symmetric=not grid.unbalanced,
                error_tolerance=TOLERANCE_PU,
                calculation_method=method,
                update_data={"asym_load": update},
                output_component_types={"node": ["u_pu"]},
            )["node"]["u_pu"]

        apart_pu = abs(ours().T - theirs("iterative_current").reshape(DAY.steps, -1)).max()
        ours_s = fastest_s(ours)
        theirs_s = min(fastest_s(lambda m=m: theirs(m)) for m in ("iterative_current", "newton_raphson"))
        print(
            f"European feeder, {'unbalanced' if grid.unbalanced else 'balanced'}: {1e3 * ours_s:.1f} ms against "
            f"power-grid-model's {1e3 * theirs_s:.0f} ms, {theirs_s / ours_s:.1f} times; {apart_pu:.0e} pu apart"
        )


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        against_opendss(Path(argument))
    against_power_grid_model()
