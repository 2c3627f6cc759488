"""Earliest deadline first, least laxity first and equal share."""

import numpy as np
import pytest
from feeders import power, scenario
from streets import scenario as street_scenario

import gridloop
from controllers.methods.charging_rules.sharing import equally

# By departure a, b, c; by laxity b (0.5 h), c (1.25 h), a (1.9 h).
CARS = [("a", 12, 0, 2, 1.0, 10.0), ("b", 12, 0, 2.5, 20.0, 10.0), ("c", 12, 0, 3, 17.5, 10.0)]
CAP = {"event": [{"kind": "power_cap", "p_kw": 15}]}
# The bus's own load is 4 kW.
SITE = {"site": [{"buses": [12], "max_import_kw": 19}]}


@pytest.mark.parametrize("limit", [CAP, SITE], ids=["cap", "site"])
@pytest.mark.parametrize(
    ("method", "first_kw"), [("edf", [4, 10, 1]), ("llf", [0, 10, 5]), ("equal-share", [4, 5.5, 5.5])]
)
def test_the_room_is_shared_by_the_rule(tmp_path, limit, method, first_kw):
    made = scenario(tmp_path, sessions=CARS, time={"duration": "1h"}, control={"method": method}, **limit)
    drawn = power(gridloop.run(made))
    assert drawn.iloc[0].tolist() == pytest.approx(first_kw)
    assert drawn.sum(axis=1).tolist() == pytest.approx([15] * 4)


@pytest.mark.parametrize(("method", "first_kw"), [("edf", [4, 10, 0]), ("equal-share", [4, 10, 0])])
def test_a_charger_whose_minimum_does_not_fit_stays_off(tmp_path, method, first_kw):
    made = scenario(tmp_path, sessions=CARS, time={"duration": "1h"}, control={"method": method}, **CAP)
    drawn = power(gridloop.run(made, changes={"ev.min_kw": 6}))
    assert drawn.iloc[0].tolist() == pytest.approx(first_kw)
    assert drawn.sum(axis=1).max() <= 15 + 1e-9


def test_equal_shares_are_max_min_fair():
    """Whoever wants more is stopped by a full limit, behind which nobody has more."""
    rng = np.random.default_rng(0)
    for _ in range(50):
        most_kw = rng.uniform(0, 11, 12)
        group = rng.integers(3, size=12)
        group_kw = rng.uniform(0, 30, 3)
        total_kw = rng.uniform(0, 60)
        kw = equally(np.zeros(12), most_kw, group, group_kw, total_kw)
        spare_kw = group_kw - np.bincount(group, kw, 3)
        assert min(*spare_kw, total_kw - kw.sum(), *(most_kw - kw)) > -1e-9
        for one in np.flatnonzero(kw < most_kw - 1e-9):
            by_group = spare_kw[group[one]] < 1e-9 and kw[one] > kw[group == group[one]].max() - 1e-9
            assert by_group or (kw.sum() > total_kw - 1e-9 and kw[one] > kw.max() - 1e-9)


@pytest.mark.parametrize("terms", [{"export_per_mwh": -10}, {"max_export_kw": 1}])
def test_the_rules_leave_a_sites_pv_uncurtailed_while_the_sun_rises_within_a_slot(terms):
    made = street_scenario(
        time={"start": "2024-06-03 09:00", "duration": "1h", "step": "30min", "horizon": "2h"},
        pv=[{"bus": 2, "peak_kw": 20}],
        site=[{"each": "load_bus"} | terms],
        control={"method": "edf", "step": "1h"},
    )
    pv = gridloop.run(made).devices
    assert pv["available_kw"].is_monotonic_increasing
    assert -pv["p_kw"].to_numpy() == pytest.approx(pv["available_kw"].to_numpy())
