"""The acceptance cases, replayed by plain pandapower, and a study from untouched downloads."""

import pytest

from scenarios import demo, run


@pytest.mark.parametrize("case", ["ev-night", "hidden-load"])
def test_the_audit_passes(audit, case):
    assert audit(case).summary["complete"]


def test_a_study_runs_from_untouched_downloads(shared):
    scenario = {
        "time": {"start": "2024-03-05 06:00", "timezone": "Europe/Berlin", "duration": "18h", "step": "30min"},
        "grid": {"source": shared("data/feeders/opendss/123Bus/IEEE123Master.dss")},
        "price": {"file": shared("data/prices/entsoe_de_lu_2024.csv")},
        "ev": [{"sessions": shared("data/sessions/acn_office001.json"), "shift": "2019-10-08"}],
    }
    free = run(scenario, changes={"control.method": "uncontrolled"}).summary
    results = run(scenario)
    summary = results.summary
    assert len(results.table("vehicles")) >= 2
    assert (summary["complete"], summary["violation_steps"], summary["unserved_kwh"]) == (True, 0, 0)
    assert summary["device_kwh"] == pytest.approx(free["device_kwh"])
    assert summary["device_cost"] < free["device_cost"]


def test_the_demo_breaks_limits_uncontrolled_and_none_coordinated():
    runs = demo()
    free = runs["uncontrolled"].summary
    coordinated = runs["admm"].summary
    assert len(runs["admm"].table("vehicles")) > 100
    assert free["violation_steps"] > 5
    assert (coordinated["violation_steps"], coordinated["unserved_kwh"], coordinated["pending_kwh"]) == (0, 0, 0)
    assert coordinated["device_cost"] < free["device_cost"]
    assert set(coordinated["statuses"]) <= {"optimal", "idle"}
