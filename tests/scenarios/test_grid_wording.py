"""What a run says about its grid: the reader's notes, the names of buses, and the lack of meters."""

import pytest
from feeders import crowd, scenario
from three_phase import feeder_file

from scenarios import InputError, run
from scenarios.report.verdict import verdict


@pytest.fixture
def opendss(tmp_path):
    pytest.importorskip("dss")
    grid = {"source": str(feeder_file(tmp_path, "Show voltages\n")), "vm_min_pu": 1.015}
    return {"grid": grid, "time": {"duration": "15min"}, "control": {"method": "uncontrolled"}}


def test_a_run_of_a_results_folder_keeps_the_readers_notes_and_the_names_of_buses(opendss, tmp_path):
    first = run(opendss, tmp_path / "out")
    notes = first.summary["notes"]
    assert any("balanced equivalent" in note for note in notes) and run(first.folder).summary["notes"] == notes
    by_phase = run(first.folder, changes={"grid.unbalanced": True})
    kept = set(by_phase.summary["notes"]) & set(notes)
    assert any("Show" in note or "show" in note for note in kept) and not any("equivalent" in note for note in kept)
    label = by_phase.grid.vm_min_bus[0]
    name = by_phase.table("phases").query("bus == @label").bus_name.iloc[0]
    assert f"bus '{name}' (label {label}) is down to" in by_phase.summary["notices"]["violation"]["message"]
    with pytest.raises(InputError, match=r"phases 'a' at bus 'one' \(label \d+\)"):
        run(first.folder, changes={"grid.unbalanced": True, "battery": [{"bus_name": "one", "phases": "a"}]})


@pytest.mark.parametrize("buses", [[], [14]])
def test_energy_that_is_unserved_for_want_of_a_meter_is_explained(tmp_path, buses):
    study = scenario(tmp_path, sessions=crowd(leave=2, kwh=4), time={"duration": "2h"}, metering={"buses": buses})
    summary = run(study).summary
    assert (summary["unserved_kwh"] > 1) == ("no-voltage-meter" in summary["notices"]) == (not buses)
    assert ("wide margins" in verdict(summary)[1].detail) == (not buses)
