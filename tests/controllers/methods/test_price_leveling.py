"""Price leveling and vehicles with several trips, against cvxpy models written out here."""

import cvxpy as cp
import numpy as np
import pytest
from feeders import power, scenario

from controllers.communication.channel import Channel
from controllers.fleets.commuters.trips import TripVehicles
from controllers.formulation.limits.linear import Limits
from controllers.formulation.objectives import valley_filling
from controllers.formulation.problem import Problem
from controllers.methods.price_leveling.method import PriceLeveling
from grid_models.errors import InputError
from scenarios import run
from scenarios.reproduce.reproduction import run_experiment

SLOTS = 16
DAY = {"start": "2024-01-16 05:00", "duration": "20h", "horizon": "20h", "step": "1h"}
TRIPS = [{"leave": "07:30", "back": "12:00", "energy_kwh": 14}, {"leave": "16:00", "back": "19:00", "energy_kwh": 16}]


def drawn(seed, count, trip_kwh):
    rng = np.random.default_rng(seed)
    away = np.repeat(rng.random((count, SLOTS // 2)) < 0.35, 2, axis=1)
    capacity = rng.uniform(8, 14, count)
    return {
        "upper_kw": ~away * rng.uniform(2, 6, (count, 1)),
        "used_kwh": away * rng.uniform(0, trip_kwh, away.shape),
        "hours": 1.0,
        "stored_kwh": 0.6 * capacity,
        "capacity_kwh": capacity,
        "end_kwh": np.zeros(count),
        "efficiency": rng.uniform(0.8, 1, count),
    }


def fleet(given):
    count = len(given["upper_kw"])
    return TripVehicles([str(k) for k in range(count)], np.zeros(count, int), **given)


def stored(given, kw, cumsum=np.cumsum):
    return given["stored_kwh"][:, None] + cumsum(np.diag(given["efficiency"]) @ kw - given["used_kwh"], axis=1)


def optimum(given, base_kw):
    kw = cp.Variable(given["upper_kw"].shape, nonneg=True)
    kwh = stored(given, kw, cp.cumsum)
    rules = [kw <= given["upper_kw"], kwh >= 0, kwh <= given["capacity_kwh"][:, None], kwh[:, -1] >= given["end_kwh"]]
    return (
        cp.Problem(cp.Minimize(cp.sum_squares(base_kw + cp.sum(kw, axis=0))), rules).solve(cp.CLARABEL)
        - base_kw @ base_kw
    )


def leveled(given, base_kw, channel=None, **options):
    problem = Problem([fleet(given)], 1, valley_filling(base_kw, 1.0, 1), Limits.none(1, len(base_kw)))
    return PriceLeveling(channel, options).plan(problem)


def test_the_lemma_passes_exactly_the_vehicles_for_which_a_solver_finds_a_schedule():
    given = drawn(0, 24, 5.0)
    alone = [{key: v if key == "hours" else v[k : k + 1] for key, v in given.items()} for k in range(24)]
    solvable = [bool(np.isfinite(optimum(one, np.ones(SLOTS)))) for one in alone]
    assert (fleet(given).lost == 0).tolist() == solvable
    assert 4 < sum(solvable) < 20
    assert "out of reach" in leveled(given, np.ones(SLOTS), iterations=2).notices["infeasible"]


@pytest.mark.parametrize("seed", range(5))
def test_every_iterate_makes_all_trips_and_the_last_is_optimal_despite_failures(seed):
    given = drawn(seed, 12, 3.0)
    base_kw = np.random.default_rng(seed).uniform(10, 40, SLOTS)
    able = fleet(given).lost == 0
    given = {key: v if key == "hours" else v[able] for key, v in given.items()}
    channel = Channel(loss=0.3, delay=0.2 * (seed % 2), seed=seed, log=True)
    plan = leveled(given, base_kw, channel, iterations=5000)
    best = optimum(given, base_kw)
    assert plan.bound - 1e-6 * best <= best <= plan.objective + 1e-6 * best <= 1.001 * best
    for message in (m for m in channel.log if m.sender >= 0):
        k = message.sender
        kw = message.payload[:SLOTS]
        kwh = given["stored_kwh"][k] + np.cumsum(given["efficiency"][k] * kw - given["used_kwh"][k])
        assert min(kw.min(), kwh.min(), (given["upper_kw"][k] - kw).min(), given["capacity_kwh"][k] - kwh.max()) > -1e-8


def test_fixed_labels_can_get_stuck_where_relabelling_does_not():
    """The cheap second slot is full of energy for the last trip, which keeps the first trip's in the dear first one."""
    given = {"upper_kw": np.array([[2.0, 2, 0, 2]]), "used_kwh": np.array([[0.0, 0, 2, 0]]), "hours": 1.0}
    given |= {key: np.array([v]) for key, v in {"stored_kwh": 0.0, "capacity_kwh": 9.0, "end_kwh": 2.0}.items()}
    given["efficiency"] = np.ones(1)
    base_kw = np.array([30.0, 1, 0, 10])
    best = optimum(given, base_kw)
    assert leveled(given, base_kw).objective == pytest.approx(best, rel=1e-3)
    assert leveled(given, base_kw, relabel=False).objective > 1.2 * best


def test_the_experiment_converges_and_its_anonymous_gap_falls_with_reliability():
    rows = run_experiment("price-leveling").rows
    assert all(-1e-4 < row.gap_percent < 0.1 for row in rows[:4])
    assert rows[0].rounds > rows[1].rounds
    gaps = [row.gap_percent for row in rows[4:]]
    assert gaps == sorted(gaps, reverse=True)
    assert gaps[0] > 1 > 0.1 > gaps[-1]


def commuters(folder, method, **keys):
    table = {"count": 4, "capacity_kwh": 20, "max_kw": 7, "soc": 0.4, "trips": TRIPS} | keys
    return scenario(folder, time=DAY, commuter=[table], control={"method": method, "objective": "flatten"})


@pytest.mark.parametrize(("method", "changes"), [("price-leveling", {}), ("admm", {"time.horizon": "2h"})])
def test_commuters_make_their_trips_in_closed_loop_on_a_lossy_network(tmp_path, method, changes):
    results = run(commuters(tmp_path, method), changes={"communication.loss": 0.3} | changes)
    drawn_kw = power(results)
    summary = results.summary
    assert (summary["unserved_kwh"], summary["pending_kwh"]) == pytest.approx((0, 0), abs=1e-3)
    assert summary["device_kwh"] == pytest.approx(4 * 30 / 0.9, rel=1e-3)
    assert not drawn_kw[drawn_kw.index.hour.isin([7, 8, 9, 10, 11, 16, 17, 18])].any(axis=None)
    if method == "price-leveling":
        central = power(run(commuters(tmp_path, "central")))
        assert drawn_kw.sum(axis=1).to_numpy() == pytest.approx(central.sum(axis=1).to_numpy(), abs=0.3)


def test_a_trip_beyond_the_battery_is_named_and_counted(tmp_path):
    summary = run(commuters(tmp_path, "price-leveling", capacity_kwh=15)).summary
    assert summary["unserved_kwh"] == pytest.approx(4 * 1 / 0.9, rel=1e-3)
    assert {"infeasible", "trip-unserved"} <= set(summary["notices"])


@pytest.mark.parametrize(
    ("trip", "message"),
    [({"leave": "11:00"}, "overlap"), ({"back": "16:00"}, "same time"), ({"leave": "25:00"}, "not a time of day")],
)
def test_impossible_trips_are_refused(tmp_path, trip, message):
    with pytest.raises(InputError, match=message):
        run(commuters(tmp_path, "admm", trips=[TRIPS[0], TRIPS[1] | trip]))
