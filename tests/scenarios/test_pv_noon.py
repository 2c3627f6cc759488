"""The reference case with PV and batteries, replayed by plain pandapower."""


def test_the_audit_passes_with_reactive_power_and_no_curtailment(audit):
    results = audit("pv-noon")
    assert results.summary["curtailed_kwh"] < 1
    assert results.devices.q_kvar.max() > 50
    assert set(results.summary["statuses"]) == {"optimal"}
