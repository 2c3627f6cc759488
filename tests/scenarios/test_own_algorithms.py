"""Users' own distributed algorithms, and what a plain controller's view says of the grid."""

import re
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest
from feeders import LOAD_BUSES, crowd, feeder, power, replay, scenario
from samples import SAMPLES

import gridloop
from controllers.fleets.origin import single_devices
from controllers.methods.spec import CONTINUOUS

PAGE = Path(gridloop.__file__).parents[1] / "docs/algorithms.md"


def run(folder, method, sessions=None, options=None, **tables):
    tables = {
        "time": {"duration": "1h", "step": "1h"},
        "control": {"method": method, "options": options or {}},
    } | tables
    return gridloop.run(scenario(folder, sessions=sessions or crowd(4), **tables))


def test_the_documented_dual_decomposition_keeps_the_transformer_and_suffers_under_loss(tmp_path):
    code = re.search(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.S)[1]
    assert len(code.splitlines()) <= 40
    (tmp_path / "dual.py").write_text(code)
    control = {"method": "DualDecomposition", "file": str(tmp_path / "dual.py"), "options": {"gap_to_central": True}}
    made = scenario(
        tmp_path,
        sessions=crowd(10, kwh=12.0, buses=(12, 22)),
        grid={"vm_min_pu": 0.85},
        time={"step": "1h"},
        control=control,
    )
    perfect = gridloop.run(made)
    lossy = gridloop.run(made, changes={"communication.loss": 0.3})
    for results in (perfect, lossy):
        assert not results.summary["notices"], "it needs no cut-back"
        assert results.summary["unserved_kwh"] < 1e-3
        assert set(results.steps.status) == {"converged"}
        assert 99 < replay(feeder(), results)[1].max() <= 100
        assert results.steps.gap_percent.abs().max() < 0.2
    assert np.allclose(power(lossy), power(perfect))
    assert lossy.summary["rounds"] > 3 * perfect.summary["rounds"]
    assert perfect.summary["messages"] == 2 * 10 * (perfect.summary["rounds"] - 4)
    blunt = gridloop.run(made, changes={"control.options.smoothing": 300})
    central = gridloop.run(made | {"control": {"method": "central"}})
    extra_percent = 100 * (1 - central.steps.objective[0] / blunt.steps.objective[0])
    assert extra_percent > 1
    assert blunt.steps.gap_percent[0] == pytest.approx(extra_percent, rel=1e-3)


class Flood(gridloop.Agent):
    """Draws a kW for each agent that it has heard of."""

    most_rounds = 2

    def __init__(self):
        self.known = set()

    def round(self, device, inbox):
        self.known = self.known.union([device.name], *(names for _, names in inbox))
        device.schedule = len(self.known)
        for neighbour in device.neighbours:
            device.send(neighbour, self.known)
        device.done = len(self.known) == 4


@pytest.mark.parametrize(
    ("communication", "heard", "status"),
    [
        ({"topology": "complete"}, 4, "converged"),
        ({"topology": "ring"}, 3, "round limit"),
        ({"topology": "ring", "directed": True}, 2, "round limit"),
        ({"topology": "complete", "delay": 2}, 1, "round limit"),
        ({"topology": "complete", "rounds": 1}, 1, "round limit"),
        ({"outage": [{}]}, 1, "round limit"),
    ],
)
def test_peers_hear_only_what_the_channel_lets_through(tmp_path, communication, heard, status):
    results = run(tmp_path, "Flood", communication=communication)
    assert results.devices.p_kw.tolist() == [heard] * 4
    assert results.steps.status.tolist() == [status]


def test_a_plan_that_breaks_a_limit_is_cut_back_and_gets_no_gap(tmp_path):
    class Greedy(gridloop.Agent):
        def round(self, device, inbox):
            device.schedule = device.best_response(np.arange(len(device.cap_kw)))
            device.done = True

    results = run(tmp_path, "Greedy", crowd(8), {"gap_to_central": True})
    assert {"cut-back", "no-gap"} <= set(results.summary["notices"])
    assert results.steps.gap_percent.isna().all()
    assert replay(feeder(), results)[0].min().min() >= 0.95


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda device: device.send("coordinator", 1), "has no link to 'coordinator'"),
        (lambda device: setattr(device, "schedule", [1, 2]), "must have the shape (2, 4) or (4,)"),
        (lambda device: device.prox(np.nan, 0, 1), "a price must be finite"),
        (lambda device: device.prox(1, 0, 0), "must be above 0"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, fault, words):
    class Faulty(gridloop.Agent):
        def round(self, device, inbox):
            fault(device)

    notice = run(tmp_path, "Faulty").summary["notices"]["fallback"]["message"]
    assert words in notice
    assert "test_own_algorithms.py, line" in notice


def test_what_cannot_run_is_refused_beforehand(tmp_path):
    class Headless(Flood):
        coordinator = Flood

    class Empty(gridloop.Agent):
        pass

    for method, tables, words in (
        ("Headless", {}, "subclass of gridloop.Coordinator"),
        ("Empty", {}, "no method round"),
        ("Flood", {"options": {"gap_to_centre": True}}, "gap_to_central"),
        ("Flood", {"connection": {}}, "cannot plan for connection"),
    ):
        with pytest.raises(gridloop.InputError, match=words):
            run(tmp_path, method, **tables)


@pytest.mark.parametrize("agent", CONTINUOUS)
def test_a_device_alone_answers_as_it_does_in_its_fleet(tmp_path, agent):
    seen = []

    class Keeps(gridloop.Controller):
        def step(self, view):
            seen.append(view._problem)
            return {}

    tables, changes = SAMPLES[agent](rng := np.random.default_rng(1))
    changes = changes | {"control.method": "Keeps", "control.forecast": "noisy", "time.duration": "30min"}
    gridloop.run(scenario(tmp_path, **tables), changes=changes)
    problem = seen[-1]
    prices = problem.price_level * rng.uniform(-0.2, 1, (2, problem.nodes, problem.slots))
    for fleet in problem.fleets:
        whole = fleet.idle()
        fleet.prox(fleet.idle(), prices, problem.price_level, problem.shortfall_penalty, whole)
        for single, node, expected in zip(single_devices(fleet), fleet.node, whole, strict=True):
            single.set_price_context(lambda node=node: problem.price_context.at([node]))
            alone = single.idle()
            single.prox(single.idle(), prices[:, [node]].copy(), problem.price_level, problem.shortfall_penalty, alone)
            assert alone[0] == pytest.approx(expected, abs=1e-5)


def test_a_plain_controller_sees_sensitivities_loadings_and_forecasts(tmp_path):
    views = []

    class Looks(gridloop.Controller):
        def step(self, view):
            views.append(view)
            return {"car0": 5.0}

    run(tmp_path, "Looks", crowd(1, kwh=30), time={"duration": "2h", "step": "1h"})

    def solved(p_kw, q_kvar):
        net = feeder()
        pp.create_load(net, 14, p_kw / 1e3, q_kvar / 1e3)
        pp.runpp(net, numba=False, tolerance_mva=1e-11)
        return np.r_[net.res_bus.vm_pu[LOAD_BUSES], net.res_line.loading_percent, net.res_trafo.loading_percent]

    branches = [*(("line", k) for k in range(5)), ("trafo", 0)]
    at = solved(5, 0)
    assert [views[0].loading_percent[key] for key in branches] == pytest.approx(solved(0, 0)[5:], abs=1e-3)
    assert [views[1].loading_percent[key] for key in branches] == pytest.approx(at[5:], abs=1e-3)
    slopes = views[1].sensitivities({"car0": 5.0})
    for vm_pu, loading, moved in (
        (slopes.vm_pu_per_kw, slopes.loading_percent_per_kw, solved(5.01, 0)),
        (slopes.vm_pu_per_kvar, slopes.loading_percent_per_kvar, solved(5, 0.01)),
    ):
        assert np.r_[vm_pu.car0[LOAD_BUSES], loading.car0[branches]] == pytest.approx((moved - at) / 0.01, rel=0.02)
    assert views[0].forecast_kw[13] == pytest.approx([4.0] * 4)
    assert views[0].forecast_kvar[13] == pytest.approx([1.0] * 4)
    assert sum(views[0].forecast_kw.values()) == pytest.approx(views[0].base_kw)
