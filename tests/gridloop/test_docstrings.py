"""Every public name has a docstring that describes each argument, with its unit."""

import inspect
import re

import mosaik_api_v3
import pytest

import gridloop

UNITS = {
    "_per_mwh": "per MWh",
    "_per_kwh": "per kWh",
    "_kw": "kW",
    "_kwh": "kWh",
    "_kvar": "kvar",
    "_kva": "kVA",
    "_pu": "pu|per unit",
    "_percent": "%|percent",
    "_s": "seconds",
    "_h": "hours",
}
"""What the description must say, by the ending of the argument's name."""


def faults(subject):
    """What the docstring of a function, or of a class and so of its constructor, leaves out."""
    text = inspect.cleandoc(subject.__doc__ or "")
    if not text:
        return ["no docstring"]
    function = subject.__init__ if inspect.isclass(subject) else subject
    if not inspect.isfunction(function):
        return []
    entries = dict(re.findall(r"^ {4}\**(\w+): (.+(?:\n {8}.+)*)", text.partition("Args:\n")[2], re.MULTILINE))
    found = []
    for name in inspect.signature(function).parameters:
        unit = next((unit for ending, unit in UNITS.items() if name.endswith(ending)), None)
        if name not in entries and name not in ("self", "cls"):
            found.append(f"{name} is not under Args")
        elif unit and not re.search(rf"(?<!\w)({unit})(?!\w)", " ".join(entries[name].split())):
            found.append(f"{name} lacks its unit, {unit}")
    return found


def subjects():
    """Each public name, and the public methods and properties of the classes."""
    for name in gridloop.__all__:
        value = getattr(gridloop, name)
        if callable(value):
            yield pytest.param(value, id=name)
        if not inspect.isclass(value):
            continue
        # Users call a simulator only through mosaik, which hands their arguments to these two methods.
        members = ("init", "create") if issubclass(value, mosaik_api_v3.Simulator) else vars(value)
        for member in members:
            found = getattr(value, member)
            if not member.startswith("_") and (inspect.isroutine(found) or isinstance(found, property)):
                yield pytest.param(found, id=f"{name}.{member}")


@pytest.mark.parametrize("subject", list(subjects()))
def test_a_docstring_describes_each_argument_with_its_unit(subject):
    assert faults(getattr(subject, "__func__", subject)) == []


def test_a_missing_argument_or_unit_is_found():
    def charge(name, max_kw, need_kwh, slot_h):
        """Charge the vehicle called `name`.

        Args:
            max_kw: Not in kWh.
            need_kwh: What it needs,
                in kWh.
        """

    assert faults(charge) == ["name is not under Args", "max_kw lacks its unit, kW", "slot_h is not under Args"]
    assert faults(lambda: None) == ["no docstring"]
