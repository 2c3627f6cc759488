"""Gridloop's packages have everyday names, so a user's own file can take the place of one."""

import sys
from importlib.util import find_spec
from pathlib import Path

PACKAGES = ("scenarios", "mosaik_adapters", "controllers", "grid_models")


class HiddenPackageError(ImportError):
    """Python finds somebody else's file or folder under the name of one of Gridloop's packages."""


def require_our_packages() -> None:
    """Raise `HiddenPackageError`, naming each file or folder to rename. None of them is imported."""
    faults = [
        f"{path} hides Gridloop's package '{package}'. Rename it, for example to my_{path.name}."
        for package in PACKAGES
        if (path := _hiding(package))
    ]
    if faults:
        raise HiddenPackageError("\n".join(faults))


def _hiding(package: str) -> Path | None:
    """The file or folder that `import package` gives in place of ours."""
    if package in sys.modules:
        origin = getattr(sys.modules[package], "__file__", None)
    else:
        origin = getattr(find_spec(package), "origin", None)
    if origin is None:
        return None
    found = Path(origin)
    ours = Path(__file__).parents[1] / package
    if found.parent.resolve() == ours.resolve():
        return None
    return found.parent if found.stem == "__init__" else found
