"""Habits that keep the code easy to read."""

import ast
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGES = ("gridloop", "scenarios", "mosaik_adapters", "controllers", "grid_models")


def packed_share(sources):
    """The share of assignments like `a, b = x, y`. Unpacking one value, as in `a, b = pair`, is not packing."""
    assignments = [node for source in sources for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Assign)]
    packed = [
        node for node in assignments if isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple)
    ]
    return len(packed) / len(assignments)


def test_controllers_has_at_most_three_loose_files():
    loose = [file.name for file in (ROOT / "controllers").glob("*.py")]
    assert "__init__.py" in loose
    assert len(loose) <= 3, f"move some of {loose} into a layer"


def test_few_assignments_are_packed():
    assert packed_share(["a, b = 1, 2", "a, b = pair", "pair = 1, 2", "a = 1"]) == 0.25
    files = [file for package in PACKAGES for file in (ROOT / package).rglob("*.py")]
    assert packed_share(file.read_text(encoding="utf-8") for file in files) < 0.03


def test_no_two_modules_define_a_class_of_one_name():
    files = (file for package in PACKAGES for file in (ROOT / package).rglob("*.py"))
    statements = (node for file in files for node in ast.parse(file.read_text(encoding="utf-8")).body)
    counts = Counter(node.name for node in statements if isinstance(node, ast.ClassDef))
    assert counts["GridController"] == 1
    assert [name for name, count in counts.items() if count > 1] == []
