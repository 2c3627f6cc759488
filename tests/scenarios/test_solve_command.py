"""`gridloop solve` and its problem file."""

import copy
import json
import random
import re
import tomllib
from pathlib import Path

import pytest
from typer.testing import CliRunner

from controllers import read_problem, solve
from grid_models.errors import InputError, RunError
from scenarios.cli import app

PAGE = Path(__file__).parents[2] / "docs" / "mixed-integer.md"
EXAMPLE = re.search(r"<<'END'\n(.*?)END", PAGE.read_text(encoding="utf-8"), re.DOTALL)[1]
EVERY_KEY = """
format = 1
rows.feeder = { lower = 0, upper = [4, 4] }

[[block]]
name = "diesel"
fixed_cost = 1
variables.on = { size = 2, upper = 1, integer = true, cost = 0.5 }
variables.kw = { size = 2, lower = -inf, upper = 9, cost = [0.1, 0.2] }
constraints = [{ terms = { kw = 1, on = -2 }, equal = 0 }]
contributes.feeder.kw = { size = 2, rows = [0, 1], columns = [0, 1], values = [-1, -1] }

[[vehicles]]
name = "fleet"
slots = 2
slot_h = 1
price_per_mwh = [100, 200]
max_kw = [3, 3]
required_kwh = [6, 3]
capacity_kwh = 10
available = [[true, true], [false, true]]
node = [0, 1]
contributes.feeder = 1
"""


@pytest.fixture
def file(tmp_path):
    def write(text, name="problem.toml", encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding=encoding)
        return tmp_path / name

    return write


def run(*arguments):
    return CliRunner().invoke(app, ["solve", *map(str, arguments)])


def test_the_documented_example_with_lost_messages(file):
    done = run(file(EXAMPLE), "--method", "resource-contraction", "--set", "loss=0.2", "--time-limit", 60, "--json")
    answer = json.loads(done.stdout)
    assert (done.exit_code, answer["objective"], answer["bound"]) == (0, -7, pytest.approx(-7.64))
    assert answer["solution"]["two"]["x"] == [2, 0]
    assert answer["rounds"] > solve(read_problem(file(EXAMPLE)), "resource-contraction").rounds


@pytest.mark.parametrize("method", ["central", "resource-contraction"])
def test_blocks_and_vehicles_in_one_file(file, method):
    # Both vehicles must charge in the second slot, which needs the diesel: 1 + 0.5 + 0.4, and 0.3 + 1.2 for energy.
    assert solve(read_problem(file(EVERY_KEY)), method).objective == pytest.approx(3.4)


def test_json_in_utf_16_is_the_same_problem(file):
    assert re.search(r"objective +-7\n", run(file(json.dumps(tomllib.loads(EXAMPLE)), "p.txt", "utf-16")).stdout)


def test_no_solution_is_an_error_after_the_json(file):
    path = file(EXAMPLE.replace("11.1", "-1"))
    proven = run(path, "--json")
    unsolved = run(path, "--json", "--method", "resource-contraction")
    assert (json.loads(proven.stdout)["status"], type(proven.exception)) == ("infeasible", InputError)
    assert (json.loads(unsolved.stdout)["objective"], type(unsolved.exception)) == (None, RunError)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("format = 1", "format = 2", "format: 2 is not known"),
        ("format = 1", "", "not a problem file"),
        ("format = 1", "format = 1\ngrid.source = 'x'", "gridloop run"),
        ("format = 1", "format = ", "line 2"),
        ("integer", "integr", "block[1].variables.on.integr: unknown key. Did you mean 'integer'?"),
        ("kw = 1,", "kv = 1,", "block[1].constraints[1]: 'kv' is not a variable"),
        ("kw = 1,", "kw = [1, 1],", "different numbers of rows"),
        ("kw = 1,", "kw = [[1, 1], [1]],", "equally long"),
        ("[0.1, 0.2]", "[0.1, 0.2, 0.3]", "cost has 3 numbers"),
        ("[0.1, 0.2]", "[0.1, nan]", "must be between"),
        ("[0.1, 0.2]", "'0,1'", "must be a number"),
        ("equal = 0", "equal = 0, upper = 1", "or else equal"),
        ("columns = [0, 1]", "columns = [0, 2]", "3 columns"),
        ("size = 2, upper = 1", "size = 20_000_000, upper = 1", "Make it smaller"),
        ("node = [0, 1]", "node = [0, 1e11]", "Make it smaller"),
        ("upper = [4, 4]", "upper = [4, 4, 4]", "1 or 2 numbers"),
        ("rows.feeder", "rows.feder", "Did you mean 'feder'?"),
        ('"fleet"', '"diesel"', "Two blocks"),
        ("max_kw = [3, 3]", "max_kw = [3, -3]", "vehicle 2: max_kw"),
        ("[100, 200]", "[100, 200, 300]", "one per slot"),
    ],
)
def test_faults_are_named(file, old, new, words):
    with pytest.raises(InputError, match=rf"problem\.toml: .*{re.escape(words)}"):
        read_problem(file(EVERY_KEY.replace(old, new)))


def test_a_key_given_twice_in_json_is_refused(file):
    with pytest.raises(InputError, match="'rows' is given twice"):
        read_problem(file('{"format": 1, "rows": {}, "rows": {}}'))


def test_any_value_anywhere_is_solved_or_explained(file):
    def places(node):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield node, key
            if isinstance(node[key], dict | list):
                yield from places(node[key])

    odd = [None, True, -1, 0, 2.5, 10**400, float("inf"), float("nan"), "x", [], [[]], [1, [2]], [[1, 2]], {}, [0] * 3]
    rng = random.Random(0)
    original = tomllib.loads(EVERY_KEY)
    read = 0
    for _ in range(400):
        document = copy.deepcopy(original)
        node, key = rng.choice(list(places(document)))
        node[key] = rng.choice(odd)
        try:
            result = solve(read_problem(file(json.dumps(document), "p.json")))
        except InputError as error:
            assert "p.json" in str(error)
        else:
            assert result.status in ("optimal", "infeasible")
            read += 1
    assert read > 20
