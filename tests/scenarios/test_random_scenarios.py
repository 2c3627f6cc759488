"""The invariants of `admm` and `central` on seeded random scenarios. `--random-scenarios N` runs more of them."""

import pytest
from random_scenarios import disagreement, faults, random_scenario

from scenarios import run

CENTRAL_EVERY = 4
"""`central` takes ten times as long, so it judges only some of the scenarios."""


def pytest_generate_tests(metafunc):
    if "seed" in metafunc.fixturenames:
        metafunc.parametrize("seed", range(metafunc.config.getoption("--random-scenarios")))


@pytest.fixture(autouse=True)
def no_pages(monkeypatch):
    monkeypatch.setattr("scenarios.running.write_report", lambda folder: None)


def test_a_random_scenario_keeps_the_invariants(tmp_path, seed):
    made, idle = random_scenario(seed, tmp_path)
    results = run(made)
    assert faults(made, idle, results) == []
    if seed % CENTRAL_EVERY == 1:
        central = run(made, changes={"control.method": "central"})
        assert faults(made, idle, central) == []
        assert disagreement(results, central) == []


def test_the_invariants_can_fail(tmp_path):
    made, idle = random_scenario(1, tmp_path)
    made["battery"] = [{"count": 20, "capacity_kwh": 200, "max_kw": 100}]
    blind = run(made, changes={"control.method": "price-only"})
    assert any("worse than idle" in fault for fault in faults(made, idle, blind))


@pytest.mark.slow
def test_large_on_off_vehicles_that_offset_each_other_are_planned_again_from_rest(tmp_path):
    made, idle = random_scenario(192, tmp_path)
    assert faults(made, idle, run(made)) == []


@pytest.mark.slow
@pytest.mark.parametrize("number", [243, 277])
def test_a_first_slot_whose_rows_shut_out_its_relief_gives_some_of_it_back(tmp_path, number):
    made, idle = random_scenario(number, tmp_path)
    assert faults(made, idle, run(made)) == []


@pytest.mark.slow
@pytest.mark.parametrize("number", [325, 434, 474, 613, 622, 644, 714])
def test_corrections_that_do_not_settle_end_before_the_round_limit(tmp_path, number):
    made, idle = random_scenario(number, tmp_path)
    assert faults(made, idle, run(made)) == []


@pytest.mark.slow
@pytest.mark.parametrize("number", [34, 308, 351, 426, 456, 474, 478])
def test_both_methods_agree_where_a_tolerance_or_a_slope_is_worth_much(tmp_path, number):
    made, _ = random_scenario(number, tmp_path)
    made["time"]["duration"] = made["time"]["step"]
    ours, central = (run(made, changes={"control.method": name}).steps.objective[0] for name in ("admm", "central"))
    assert ours == pytest.approx(central, rel=0.02)
