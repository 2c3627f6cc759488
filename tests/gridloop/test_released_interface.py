"""A program written against a release keeps working: its imports, arguments, flags and mosaik attributes."""

import inspect
import tomllib
from pathlib import Path
from pkgutil import resolve_name

import pytest
import typer

import gridloop
from scenarios.cli import app

RELEASED = tomllib.loads((Path(__file__).parent / "format_1/interface.toml").read_text())


def released_signature(text):
    """`text` is a signature as Python prints it."""
    names = {"inf": float("inf"), "factory": "<factory>"}
    return inspect.signature(eval(f"lambda {text[1:-1].replace('<factory>', 'factory')}: None", names))


def breaks(old, new):
    """The arguments by which a call that suits the signature `old` would fail, or mean something else, under `new`."""
    positions = {name: position for position, name in enumerate(new.parameters)}
    found = []
    for position, (name, was) in enumerate(old.parameters.items()):
        now = new.parameters.get(name)
        if now is None:
            found.append(name)
            continue
        same_kind = now.kind == was.kind or (was.kind, now.kind) == (was.KEYWORD_ONLY, now.POSITIONAL_OR_KEYWORD)
        same_place = positions[name] == position or was.kind in (was.KEYWORD_ONLY, was.VAR_KEYWORD)
        same_default = was.default is was.empty or repr(was.default).strip("'") == repr(now.default).strip("'")
        if not (same_kind and same_place and same_default):
            found.append(name)
    for name, now in new.parameters.items():
        optional = now.default is not now.empty or now.kind in (now.VAR_POSITIONAL, now.VAR_KEYWORD)
        if name not in old.parameters and not optional:
            found.append(name)
    return found


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        ("(a, b=1, d=0, *, c=2, e=0)", []),
        ("(a, b=1, c=2)", []),
        ("(a, b=1)", ["c"]),
        ("(a, d=0, b=1, *, c=2)", ["b"]),
        ("(a, *, b=1, c=2)", ["b"]),
        ("(a, b=5, *, c)", ["b", "c"]),
        ("(a, b=1, *, c=2, d)", ["d"]),
    ],
)
def test_additions_are_told_from_breaks(new, broken):
    assert breaks(released_signature("(a, b=1, *, c=2)"), released_signature(new)) == broken


@pytest.mark.parametrize("path", RELEASED["python"])
def test_a_name_keeps_its_place_and_its_arguments(path):
    found = resolve_name(path)
    assert found is resolve_name(f"gridloop:{path.partition(':')[2]}")
    if signature := RELEASED["python"][path]:
        assert breaks(released_signature(signature), inspect.signature(found)) == []


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_a_command_keeps_its_arguments_and_flags(name):
    released = RELEASED["commands"][name]
    parameters = typer.main.get_command(app).commands[name].params
    arguments = [each.name for each in parameters if each.param_type_name == "argument"]
    flags = {flag for each in parameters for flag in (*each.opts, *each.secondary_opts)}
    assert arguments[: len(released["arguments"].split())] == released["arguments"].split()
    assert set(released["flags"].split()) <= flags


@pytest.mark.parametrize("simulator", RELEASED["mosaik"])
def test_a_simulator_keeps_its_models_parameters_and_attributes(simulator):
    models = resolve_name(gridloop.SIM_CONFIG[simulator]["python"])().meta["models"]
    for model, released in RELEASED["mosaik"][simulator].items():
        assert set(released["params"].split()) <= set(models[model]["params"]), model
        assert set(released["attrs"].split()) <= set(models[model]["attrs"]), model
