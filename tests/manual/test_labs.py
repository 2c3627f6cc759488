"""The labs in a real Jupyter kernel: left blank, answered wrongly, and answered rightly."""

import nbformat
import pytest
from manual.model_answers import RIGHT, WRONG
from nbclient import NotebookClient

from scenarios.labs.copying import FOLDER, copy_labs

LABS = sorted(file.name for file in FOLDER.glob("*.ipynb"))


def attempts(notebook):
    """The cells, with those from each answer to its check repeated for every attempt. A check knows what to expect."""
    cells = []
    held = []
    for cell in notebook.cells:
        if not held and not cell.id.startswith("answer-"):
            cells.append(cell)
            continue
        held.append(cell.source)
        if cell.id.startswith("check-"):
            question = cell.id.removeprefix("check-").replace("-", ".")
            tries = {held[0]: f"Question {question}: ", **WRONG[question], RIGHT[question]: None}
            for answer, hint in tries.items():
                cells += map(nbformat.v4.new_code_cell, [answer, *held[1:]])
                cells[-1].metadata.update(question=question, hint=hint, answer=answer)
            held = []
    return cells


def test_every_question_has_a_model_answer():
    cells = [cell for lab in LABS for cell in nbformat.read(FOLDER / lab, 4).cells if cell.id.startswith("check-")]
    assert len(LABS) == 9
    assert [cell.source.split('"')[1] for cell in cells] == list(RIGHT) == list(WRONG)


@pytest.mark.parametrize("lab", LABS)
def test_only_right_answers_pass(lab, tmp_path, monkeypatch):
    copy_labs(tmp_path / "labs")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(tmp_path / "labs" / lab, 4)
    nbformat.validate(notebook)
    notebook.cells = attempts(notebook)
    NotebookClient(notebook, timeout=300, allow_errors=True).execute(cwd=tmp_path / "labs")
    nbformat.write(notebook, tmp_path / "answered.ipynb")

    faults = []
    figures = 0
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        errors = [f"{output.ename}: {output.evalue}" for output in cell.outputs if output.output_type == "error"]
        # The run says when a wrong controller raises, and when it compiles. Any other warning would puzzle a student.
        warnings = [output.text for output in cell.outputs if output.get("name") == "stderr"]
        expected = ("failed, so devices fall back", "font cache", "Compiling Gridloop's kernels")
        errors += [text for text in warnings if not any(words in text for words in expected)]
        figures += sum("image/png" in output.get("data", {}) for output in cell.outputs)
        if hint := cell.metadata.get("hint"):
            good = len(errors) == 1 and errors[0].startswith("WrongAnswer") and hint in errors[0]
        elif "question" in cell.metadata:
            good = [output.get("text") for output in cell.outputs] == [f"Question {cell.metadata.question}: right.\n"]
        else:
            good = not errors
        if not good:
            faults.append(f"{cell.metadata.get('answer', '')}\n{cell.source}\nexpected {hint}, got {errors}")
    assert not faults, "\n\n".join(faults)
    assert figures >= 2
    assert sorted(file.name for file in (tmp_path / "labs").iterdir()) == LABS, "a lab leaves files behind"
