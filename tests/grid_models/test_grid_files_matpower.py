import numpy as np
import pandapower as pp
import pytest

from grid_models.errors import InputError
from grid_models.grids.files import read_grid_file
from grid_models.grids.files.matpower_case import read_case

CASE = """function mpc = tiny
mpc.version = '2';  % it's 100% data
mpc.baseMVA = 10;
mpc.bus = [  %% kW, converted to MW below
    1 3   0   0 0 0 1 1 0 10 1 1.1 0.9;
    2 1 500 200 0 0 1 1 0 10 1 1.1 0.9;
];
mpc.gen = [1 0 0 Inf -Inf 1 100 1 10 0];
mpc.branch = [1, 2, 2, 4, 0, 0, 0, ...
    0, 0, 0, 1];
%{
mpc.baseMVA = 1;
%}
define_constants;
Zbase = (mpc.bus(1, BASE_KV) * 1e3)^2 / (mpc.baseMVA * 1e6);
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / Zbase;
mpc.bus(:, 3:4) = mpc.bus(:, 3:4) .* 0.001;
"""


def read(folder, text, encoding="utf-8"):
    path = folder / "case.m"
    path.write_bytes(text.encode(encoding))
    return read_grid_file(path)


@pytest.mark.parametrize(
    ("file", "buses", "load_mw", "vm_min_pu", "losses_kw"),
    [("case33bw.m", 33, 3.715, 0.9131, 202.68), ("case69.m", 69, 3.8021, 0.9092, 224.99)],
)
def test_distribution_cases_give_their_published_losses(shared, file, buses, load_mw, vm_min_pu, losses_kw):
    net, notes = read_grid_file(shared(f"data/feeders/{file}"))
    pp.runpp(net, numba=False)
    assert net.bus.index.tolist() == list(range(1, buses + 1))
    assert net.load.p_mw.sum() == pytest.approx(load_mw)
    assert net.res_bus.vm_pu.min() == pytest.approx(vm_min_pu, abs=5e-5)
    assert net.res_line.pl_mw.sum() * 1e3 == pytest.approx(losses_kw, abs=5e-3)
    assert "ohms to per unit" in notes[0] and "kW to MW" in notes[1]


def test_case118_keeps_every_generator_and_cost(shared):
    net, _ = read_grid_file(shared("data/uc/case118.m"))
    pp.runpp(net, numba=False)
    assert (len(net.bus), net.load.p_mw.sum()) == (118, 4242)
    assert (net.res_bus.vm_pu.min(), net.res_bus.vm_pu.max()) == pytest.approx((0.943, 1.05))
    assert len(net.gen) + len(net.ext_grid) == len(net.poly_cost) == 54


def matrix(name, rows):
    return f"mpc.{name} = [\n" + "".join(" ".join(map(repr, row)) + ";\n" for row in np.array(rows).tolist()) + "];\n"


def test_random_cases_satisfy_matpowers_own_branch_equations(tmp_path):
    rng = np.random.default_rng(1)
    count = 30
    numbers = rng.permutation(90)[:count] + 1
    demand, shunt = rng.uniform(-3, 10, (2, count, 2)) @ [1, 1j]
    kv = rng.choice([110, 110, 220], count)
    bus = np.ones((count, 13))
    bus[:, [0, 2, 3, 4, 5, 9]] = np.column_stack([numbers, demand.real, demand.imag, shunt.real, shunt.imag, kv])
    bus[0, 1] = 3
    ends = [rng.permutation([k, rng.integers(k)]) for k in [*range(1, count)] * 2]
    branch = np.zeros((len(ends), 11))
    branch[:, :5] = np.column_stack([numbers[ends], rng.uniform(0.01, 0.05, (len(ends), 3))])
    for column, choices in ((5, [0, 80]), (8, [0, 0, 0.97, 1.04]), (9, [0, 0, 3])):
        branch[:, column] = rng.choice(choices, len(ends))
    branch[:-2, 10] = 1
    gen = [[numbers[0], 0, 0, 9, -9, 1.02, 100, 1, 99, 0]]
    net, _ = read(tmp_path, "mpc.baseMVA = 100;\n" + matrix("bus", bus) + matrix("gen", gen) + matrix("branch", branch))
    pp.runpp(net, numba=False)

    volts = (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree)))[numbers].to_numpy()
    amps = volts * shunt / 100
    for (f, t), (_, _, r, x, b, _, _, _, tap, shift, on) in zip(ends, branch, strict=True):
        series = on / (r + 1j * x)
        ratio = (tap or 1) * np.exp(1j * np.radians(shift))
        amps[f] += ((series + 0.5j * b * on) * volts[f] / ratio - series * volts[t]) / ratio.conjugate()
        amps[t] += (series + 0.5j * b * on) * volts[t] - series * volts[f] / ratio
    assert (volts * amps.conjugate() * 100)[1:] == pytest.approx(-demand[1:], abs=1e-5)


def test_costs_limits_and_names_are_kept(tmp_path):
    text = CASE.replace("10 0];", "10 0; 2 0.1 0 1 -1 1 100 0 4 0.5];") + (
        "mpc.gencost = [2 30 5 3 0.1 20 7; 1 100 0 3 0.5 10 2 40 4 100];\nmpc.bus_name = {'Süd'; 'O''Hare % ]'};\n"
    )
    net, _ = read(tmp_path, text.replace("\n", "\r\n"), "utf-16")
    assert net.bus.name.tolist() == ["Süd", "O'Hare % ]"]
    assert net.line.r_ohm_per_km.item() == pytest.approx(2)
    assert net.sgen[["min_p_mw", "max_p_mw", "in_service"]].to_numpy().tolist() == [[0.5, 4, False]]
    columns = ["et", "cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur", "startup_eur", "shutdown_eur"]
    assert net.poly_cost[columns].to_numpy().tolist() == [["ext_grid", 0.1, 20, 7, 30, 5]]
    assert net.pwl_cost.points.item() == [[0.5, 2, 20], [2, 4, 30]]
    assert (net.pwl_cost.et.item(), net.pwl_cost.first_point_eur.item()) == ("sgen", 10)


def test_apparent_power_is_split_and_a_switched_off_block_is_passed_over():
    case = read_case(
        CASE + "pf = 0.8;\nmpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));\nmpc.bus(:, PD) = mpc.bus(:, PD) * pf;\n"
        "fixed = 0;\nif fixed\n  mpc.gen(1, PMAX) = 0;\nend\n",
        "case.m",
    )
    assert case.tables["bus"][1, 2:4] == pytest.approx([0.4, 0.3])
    assert case.column("gen", "PMAX") == [10]


def test_the_first_case_format():
    text = CASE.replace("function mpc", "function [baseMVA, bus, gen, branch]").replace("mpc.", "")
    assert read_case(text, "case.m").column("bus", "PD") == pytest.approx([0, 0.5])


@pytest.mark.parametrize(
    "statement",
    [
        "mpc.bus(:, PD) = mpc.bus(:, PD) * 2",
        "mpc.bus(:, PD) = mpc.bus(:, PD) / 1e3",
        "mpc.bus(2, PD) = 7",
        "mpc.branch(:, BR_B) = mpc.branch(:, BR_B) / Zbase",
        "mpc.branch(1, :) = []",
        "mpc.baseMVA = 100",
        "mpc = scale_load(2, mpc)",
        "mpc.gencost = ones(1, 7)",
        "disp('hello')",
        "if 1",
    ],
)
def test_other_statements_are_refused_by_name(statement):
    with pytest.raises(InputError) as refusal:
        read_case(f"{CASE}{statement};\n", "case.m")
    assert f"case.m, line 18: '{statement}'" in str(refusal.value)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (".* 0.001", "* 0.001 + 0", "line 17"),
        ("/ Zbase", "/ 7", "line 16"),
        ("500 200", "500 many", "line 6: 'many' is not a number"),
        ("500 200", "500,5 200", "line 6: the row has 14 entries"),
        ("500 200", "NaN 200", "row 2: PD is not a finite"),
        ("[1, 2, 2", "[1, 9, 2", "no bus 9"),
        ("    2 1 500", "    1 1 500", "used twice"),
        ("100 1 10 0]", "100 0 10 0]", "no generator is in service"),
    ],
)
def test_faults_are_placed(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, CASE.replace(old, new))


@pytest.mark.parametrize(("filler", "count"), [("\n", 5_000_001), ("x = 1;", 10_001)])
def test_limits(filler, count):
    with pytest.raises(InputError, match="limit of"):
        read_case(CASE + filler * count, "case.m")


def test_a_case_cut_anywhere_is_refused():
    for end in range(len(CASE) - 2):
        with pytest.raises(InputError):
            read_case(CASE[:end], "case.m")
