"""Curtailment in equal shares, its price and its index, and curtailment at negative prices."""

import numpy as np
import pytest

import gridloop
from tests.streets import scenario, street


def sunny_street(**tables):
    net = street(4)
    net.sgen = net.sgen.iloc[:0]
    net.line["length_km"] = 0.2
    roofs = [{"name": f"roof{bus}", "bus": bus, "peak_kw": 30 + 5 * bus} for bus in range(1, 5)]
    made = scenario(grid={"source": net, "vm_max_pu": 1.02}, pv=roofs, **tables)
    made["time"] |= {"duration": "3h", "horizon": "3h"}
    return made


def shares(results):
    sums = results.devices.groupby("bus")[["curtailed_kw", "available_kw"]].sum()
    return (sums.curtailed_kw / sums.available_kw).to_numpy()


@pytest.mark.parametrize("method", ["admm", pytest.param("central", marks=pytest.mark.slow)])
def test_equal_shares_keep_the_limit_and_state_their_price(method):
    least, equal = (
        gridloop.run(sunny_street(control={"method": method, "curtailment": rule})) for rule in ("least", "equal")
    )
    assert np.ptp(shares(least)) > 0.4
    assert np.ptp(shares(equal)) < 1e-3
    assert equal.summary["violation_steps"] == 0
    assert equal.grid.vm_max_pu.min() > 1.02 - 2e-4
    more_kwh = equal.summary["curtailed_kwh"] - least.summary["curtailed_kwh"]
    assert more_kwh > 10
    assert equal.summary["fairness_kwh"] == pytest.approx(more_kwh, rel=0.01)
    assert equal.summary["fairness_cost"] == pytest.approx(
        equal.summary["total_cost"] - least.summary["total_cost"], rel=0.01
    )
    assert "fairness_kwh" not in least.summary
    for results in (least, equal):
        lost = shares(results)
        assert results.summary["curtailment_fairness"] == pytest.approx(lost.sum() ** 2 / (4 * lost @ lost))
        assert results.summary["curtailed_percent_max"] == pytest.approx(100 * lost.max())


def test_equal_shares_leave_a_site_its_own_use_and_its_export_limit():
    sites = [{"buses": 1, "max_export_kw": 2}, {"buses": 2, "export_per_mwh": -10}, {"buses": 3}, {"buses": 4}]
    results = gridloop.run(sunny_street(site=sites, control={"curtailment": "equal"}))
    meters = results.sites.groupby("site")[["import_kw", "export_kw"]].max()
    assert meters.import_kw.max() < 0.02
    assert meters.export_kw[["site1", "site2"]].to_numpy() == pytest.approx([2, 0], abs=0.02)
    assert shares(results)[2] == pytest.approx(shares(results)[3], abs=1e-3)
    assert results.summary["violation_steps"] == results.summary["site_limit_steps"] == 0


def test_a_method_that_cannot_share_says_so():
    results = gridloop.run(sunny_street(control={"method": "volt-var", "curtailment": "equal"}))
    assert "volt-var" in results.summary["notices"]["unequal-shares"]["message"]


@pytest.mark.parametrize("method", ["admm", "price-only"])
@pytest.mark.parametrize("allowed", [False, True])
def test_without_a_site_pv_curtails_at_a_negative_price_only_if_allowed(method, allowed):
    made = sunny_street(price={"tariff": {"12:00": -0.5, "13:00": -50, "14:00": 100}})
    made["grid"]["vm_max_pu"] = 1.2
    results = gridloop.run(made | {"control": {"method": method, "curtail_at_negative_price": allowed}})
    sums = results.devices.groupby("time")[["curtailed_kw", "available_kw"]].sum()
    assert (sums.curtailed_kw / sums.available_kw).to_numpy() == pytest.approx(allowed * np.array([1, 1, 0]), abs=1e-3)
    unpaid_kwh = 0 if allowed else sums.available_kw[:2].sum()
    assert results.summary.get("negative_price_kwh", 0) == pytest.approx(unpaid_kwh, abs=0.05)
