"""A program written against a release keeps working: its imports, arguments, flags, keys and mosaik attributes."""

import inspect
import tomllib
from pathlib import Path
from pkgutil import resolve_name
from typing import Literal, get_args, get_origin

import pytest
import typer

import gridloop
from controllers.methods.milp_registry import MILP_METHODS
from controllers.methods.registry import METHODS
from scenarios.cli import app
from scenarios.scenario import read_scenario

FORMAT_1 = Path(__file__).parent / "format_1"
RELEASES = {
    "6b2e25e": tomllib.loads((FORMAT_1 / "interface.toml").read_text()),
    "6f6a4f1": tomllib.loads((FORMAT_1 / "6f6a4f1/interface.toml").read_text()),
}


def offered(section):
    """The names of a section with what was released under them, from every release."""
    return [
        pytest.param(name, released, id=f"{commit}-{name}")
        for commit, interface in RELEASES.items()
        for name, released in interface.get(section, {}).items()
    ]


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


@pytest.mark.parametrize(("path", "signature"), offered("python"))
def test_a_name_keeps_its_place_and_its_arguments(path, signature):
    found = resolve_name(path)
    assert found is resolve_name(f"gridloop:{path.partition(':')[2]}")
    if signature:
        assert breaks(released_signature(signature), inspect.signature(found)) == []


@pytest.mark.parametrize(("name", "released"), offered("commands"))
def test_a_command_keeps_its_arguments_and_flags(name, released):
    parameters = typer.main.get_command(app).commands[name].params
    arguments = [each.name for each in parameters if each.param_type_name == "argument"]
    flags = {flag for each in parameters for flag in (*each.opts, *each.secondary_opts)}
    assert arguments[: len(released["arguments"].split())] == released["arguments"].split()
    assert set(released["flags"].split()) <= flags


@pytest.mark.parametrize(("simulator", "released_models"), offered("mosaik"))
def test_a_simulator_keeps_its_models_parameters_and_attributes(simulator, released_models):
    models = resolve_name(gridloop.SIM_CONFIG[simulator]["python"])().meta["models"]
    for model, released in released_models.items():
        assert set(released["params"].split()) <= set(models[model]["params"]), model
        assert set(released["attrs"].split()) <= set(models[model]["attrs"]), model


def table_at(path):
    table = type(read_scenario({"grid": {"source": "pandapower:simple_four_bus_system"}}))
    for key in filter(None, path.split(".")):
        table = table.table_at(key)
    return table


def lost_keys(released, table):
    """Those that are gone, or have another default."""
    fields = table.model_fields
    kept = {*fields, *(f"{key}={field.default}".replace(" ", "_") for key, field in fields.items())}
    return [key for key in released.split() if key not in kept]


def words_in(annotation):
    if get_origin(annotation) is Literal:
        return set(get_args(annotation))
    return {word for argument in get_args(annotation) for word in words_in(argument)}


def test_a_lost_key_and_a_changed_default_are_found():
    assert lost_keys("source vm_min_pu=0.9 vm_max_pu=1.2 colour", table_at("grid")) == ["vm_max_pu=1.2", "colour"]


@pytest.mark.parametrize(("path", "released"), offered("keys"))
def test_a_table_keeps_its_keys_and_their_defaults(path, released):
    assert lost_keys(released, table_at(path)) == []


@pytest.mark.parametrize(("path", "released"), offered("choices"))
def test_a_key_keeps_its_choices(path, released):
    table, _, key = path.rpartition(".")
    assert set(released.split()) <= words_in(table_at(table).model_fields[key].annotation)


@pytest.mark.parametrize(("loop", "methods"), offered("options"))
def test_a_method_keeps_its_name_and_its_options(loop, methods):
    for name, released in methods.items():
        options = METHODS[name].load().Options if loop == "closed_loop" else resolve_name(MILP_METHODS[name])
        assert lost_keys(released, options) == [], name
