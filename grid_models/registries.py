"""Registries to which each sub-package adds its own entries."""

from importlib import import_module
from pkgutil import iter_modules
from typing import Any


def collect_entries(package: str, name: str) -> dict[str, Any]:
    """The dicts called `name` in the sub-packages of `package`, merged. Those must be cheap to import."""
    entries: dict[str, Any] = {}
    for module in iter_modules(import_module(package).__path__):
        if module.ispkg:
            entries |= getattr(import_module(f"{package}.{module.name}"), name, {})
    return entries
