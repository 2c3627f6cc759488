"""`admm` and `central` at sites, through `GridController`, against a model that was written apart."""

from dataclasses import replace

import numpy as np
import pytest

from tests.households import HOURS, SUN, House, bill, controller_for, least_bills, metered_kw, plan, seeded_houses

PRICE = 80 + 40 * np.sin(HOURS / 24 * 2 * np.pi)
NO_SUN = np.zeros(24)
TARIFF = {"import_fee_per_mwh": 200, "export_per_mwh": 50}
both = pytest.mark.parametrize("method", ["admm", "central"])


def bills(result, houses):
    return sum(bill(house, PRICE, net_kw) for house, net_kw in zip(houses, metered_kw(result, houses), strict=True))


@both
@pytest.mark.parametrize(("seed", "count"), [(0, 1), (1, 1), (3, 1), (4, 1), (6, 4), (7, 4), (8, 4)])
def test_the_bills_are_within_a_thousandth_of_the_least(method, seed, count):
    houses = seeded_houses(seed, count)
    result = plan(controller_for(houses, method=method), houses, PRICE)
    assert result.status == "optimal"
    assert result.figures["bound"] <= result.figures["objective"]
    assert bills(result, houses) == pytest.approx(least_bills(houses, PRICE), rel=1e-3)
    for house, net_kw in zip(houses, metered_kw(result, houses), strict=True):
        assert net_kw.max() <= house.site.get("max_import_kw", np.inf)
        assert -net_kw.min() <= house.site.get("max_export_kw", np.inf) + 1e-3


@both
def test_a_shared_limit_and_the_bills_are_planned_together(method):
    houses = seeded_houses(9, 4)
    result = plan(controller_for(houses, method=method, gap_percent=0.05), houses, PRICE, cap_kw=1)
    least = least_bills(houses, PRICE, cap_kw=1)
    assert least > 1.005 * least_bills(houses, PRICE)
    assert bills(result, houses) == pytest.approx(least, rel=1e-3)


@both
@pytest.mark.parametrize("objective", ["cost", "flatten", "losses", "losses+cost"])
def test_a_limit_comes_before_a_need_under_every_objective(method, objective):
    houses = [House(np.ones(24), NO_SUN, 0, TARIFF | {"max_import_kw": 4}, car=(0, 5, 30))]
    result = plan(controller_for(houses, method=method, objective=objective), houses, PRICE)
    assert result.status == "optimal"
    assert result.schedules["car0"].p_kw.to_numpy() == pytest.approx([3] * 5, abs=0.01)
    assert result.schedules["car0"].p_kw.max() <= 3
    assert "shortfall" in result.notices


@both
def test_a_limit_that_the_own_load_breaks_leaves_the_least_excess_and_a_notice(method):
    """The battery has 1.9 kWh to give, against an excess of 2 kW for two hours."""
    houses = [House(np.where(HOURS < 2, 6.0, 1.0), NO_SUN, 4, TARIFF | {"max_import_kw": 4}, car=(0, 3, 30))]
    result = plan(controller_for(houses, method=method), houses, PRICE)
    assert result.status == "optimal"
    assert "house0" in result.notices["site-limit-planned"]
    net_kw = 6 + result.schedules["battery0"].p_kw[:2] + result.schedules["car0"].p_kw[:2]
    assert net_kw.to_numpy() == pytest.approx([5.05, 5.05], abs=0.03)


@both
def test_a_need_comes_before_a_high_demand_charge(method):
    houses = [House(np.ones(24), NO_SUN, 0, TARIFF | {"demand_charge_per_kw": 150}, car=(0, 2, 12))]
    result = plan(controller_for(houses, method=method), houses, PRICE)
    assert result.schedules["car0"].p_kw.to_numpy() == pytest.approx([6, 6], abs=0.02)


@both
def test_the_peak_so_far_is_free_to_use(method):
    site = TARIFF | {"demand_charge_per_kw": 10}
    hurried = [House(np.ones(24), NO_SUN, 0, site, car=(0, 1, 8))]
    calm = [replace(hurried[0], car=(1, 9, 16))]
    price = np.where((HOURS == 3) | (HOURS == 4), 20, 100)
    controller = controller_for(calm, method=method)
    plan(controller, hurried, price)
    after_a_peak = plan(controller, calm, price, hour=1).schedules["car0"].p_kw
    afresh = plan(controller_for(calm, method=method), calm, price, hour=1).schedules["car0"].p_kw
    assert after_a_peak.to_numpy() == pytest.approx([0, 0, 8, 8, 0, 0, 0, 0], abs=0.05)
    assert afresh.to_numpy() == pytest.approx([2] * 8, abs=0.02)


@both
def test_under_a_short_horizon_a_battery_stores_the_surplus_but_buys_nothing(method):
    houses = [House(np.ones(24), 4 * SUN, 20, TARIFF)]
    noon = plan(controller_for(houses, "3h", method=method), houses, 100, hour=11)
    assert noon.schedules["battery0"].p_kw.to_numpy() == pytest.approx(4 * SUN[11:14] - 1, abs=0.02)
    night = plan(controller_for(houses, "3h", method=method), houses, 100, hour=1)
    assert night.schedules["battery0"].p_kw.to_numpy() == pytest.approx([0, 0, 0], abs=0.02)


@both
@pytest.mark.parametrize(("export_per_mwh", "fed_kw"), [(0, 4 * SUN[12]), (-0.5, 1), (-80, 1)])
def test_pv_exports_nothing_at_a_negative_price(method, export_per_mwh, fed_kw):
    houses = [House(np.ones(24), 4 * SUN, 0, TARIFF | {"export_per_mwh": export_per_mwh})]
    order = plan(controller_for(houses, method=method), houses, 100, hour=12).set_points["pv0"]
    assert -order.p_kw == pytest.approx(fed_kw, abs=0.02)
    assert order.limit_kw == pytest.approx(1 if export_per_mwh else 40, abs=0.02)


@both
def test_export_above_import_is_named_and_its_gap_covers_the_true_optimum(method):
    """A lossless trade would buy at 100 and sell at 150. The plan need not find it, but its bound must allow for it."""
    houses = [House(np.ones(24), NO_SUN, 10, {"export_per_mwh": 150})]
    result = plan(controller_for(houses, method=method), houses, 100)
    assert result.status == "local optimum"
    assert "house0" in result.notices["export-above-import"]
    trading_kw = 1 + np.where(HOURS % 2, -4 * 0.95**2, 4.0)
    assert result.figures["bound"] <= bill(houses[0], 100, trading_kw) < result.figures["objective"]


@both
@pytest.mark.parametrize("branch_and_bound", [True, False])
def test_on_off_vehicles_keep_their_sites_limits(method, branch_and_bound):
    """A charger of 11 kW fits only while the house draws 1 kW, or the sun shines."""
    load_kw = np.where(HOURS % 3, 3.0, 1.0)
    site = TARIFF | {"max_import_kw": 12.5}
    houses = [House(load_kw, pv_kw, 0, site, car=(0, 24, 44)) for pv_kw in (NO_SUN, 5 * SUN)]
    result = plan(controller_for(houses, method=method, branch_and_bound=branch_and_bound), houses, PRICE, min_kw=11)
    assert metered_kw(result, houses).max() <= 12.5
    for car in ("car0", "car1"):
        assert sorted(result.schedules[car].p_kw.round(6)) == [0] * 20 + [11] * 4


def test_a_method_that_ignores_sites_says_so():
    houses = seeded_houses(0, 1)
    assert "price-only" in plan(controller_for(houses, method="price-only"), houses, PRICE).notices["sites-ignored"]
