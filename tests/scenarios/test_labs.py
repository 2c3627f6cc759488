"""Handing out the labs, and the self-check. tests/manual runs the notebooks themselves."""

import json

import pytest

from scenarios import InputError, run
from scenarios.labs import WrongAnswer, check
from scenarios.labs.copying import FOLDER


def test_a_students_work_is_never_overwritten(gridloop, tmp_path):
    folder = tmp_path / "my course" / "labs"
    code, printed, _ = gridloop("labs", folder)
    first, second, *others = sorted(folder.iterdir())
    assert (code, len(others)) == (0, len(list(FOLDER.glob("*.ipynb"))) - 2)
    assert f"jupyter lab '{folder}'" in printed

    first.write_text("my answers")
    second.unlink()
    done = json.loads(gridloop("labs", folder, "--json")[1])
    assert done == {"written": [str(second)], "kept": [str(file) for file in (first, *others)]}
    assert first.read_text() == "my answers"
    assert second.read_bytes() == (FOLDER / second.name).read_bytes()


def test_a_file_is_no_folder_for_the_labs(gridloop, tmp_path):
    (tmp_path / "labs").write_text("notes")
    code, _, complaint = gridloop("labs", tmp_path / "labs")
    assert code == 2
    assert "Name another folder" in complaint
    assert (tmp_path / "labs").read_text() == "notes"


@pytest.mark.parametrize("file", sorted(FOLDER.glob("*.ipynb")), ids=lambda file: file.stem)
def test_the_notebooks_ship_without_outputs(file):
    cells = [cell for cell in json.loads(file.read_text(encoding="utf-8"))["cells"] if cell["cell_type"] == "code"]
    assert cells
    assert not any(cell["outputs"] or cell["execution_count"] for cell in cells)


def test_what_is_right_follows_the_run():
    evening = {
        "time": {"start": "2016-01-20 18:00", "duration": "1h"},
        "grid": {"source": "simbench:1-LV-rural1--0-sw"},
        "control": {"method": "uncontrolled"},
    }
    few, many = (run(evening | {"ev": [{"count": count}]}) for count in (1, 300))
    check("1.1", 0, few)
    check("1.1", 1, many)
    for answer in (0, 1.02, ..., None, True, "1"):
        with pytest.raises(WrongAnswer, match=r"Question 1\.1"):
            check("1.1", answer, many)
    with pytest.raises(WrongAnswer, match=r"differ in ev\.1\.count"):
        check("1.2", few, many)
    with pytest.raises(WrongAnswer, match="your own class"):
        check("1.2", few, few)
    with pytest.raises(InputError, match="no question"):
        check("9.9", 0, few)
    with pytest.raises(InputError, match="answer, run"):
        check("1.1", 0)
