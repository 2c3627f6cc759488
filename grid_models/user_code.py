"""Classes that users write: finding them by name, checking their arguments, and saying where they failed."""

import inspect
import os
import runpy
import traceback
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from pydantic import create_model

from grid_models.errors import InputError, suggest
from grid_models.tables.table import Table

_OURS = tuple(f"{Path(__file__).parents[1] / package}{os.sep}" for package in ("grid_models", "controllers"))


class UserClasses:
    """The subclasses of one base, by name in lower case. Defining one lists it, in place of an older namesake."""

    def __init__(self, base: str, group: str) -> None:
        self.base = base
        self.group = group
        self.defined: dict[str, type] = {}

    def add(self, kind: type) -> None:
        self.defined[kind.__name__.lower()] = kind

    def names(self) -> list[str]:
        return [*(kind.__name__ for kind in self.defined.values()), *entry_points(group=self.group).names]

    def run(self, file: Path) -> dict[str, type]:
        """Execute a Python file, and give the classes that it defines or imports."""
        if not file.is_file():
            raise InputError(f"{file}: there is no such file. Paths are relative to the scenario file.")
        try:
            found = runpy.run_path(str(file), run_name=f"gridloop_{file.stem}")
        except (Exception, SystemExit) as error:
            raise InputError(f"{file}: it cannot be run. Correct {failure(error, str(file))}") from error
        return {name: kind for name, kind in self.defined.items() if any(kind is value for value in found.values())}

    def find(self, name: str, file: Path | None = None) -> type | None:
        """From `file` if there is one; else a class defined in this process, or an installed package's."""
        key = name.lower()
        if file is not None:
            if key not in (found := self.run(file)):
                remedy = suggest(name, (kind.__name__ for kind in found.values())) if found else "Define one."
                raise InputError(f"{file}: it has no subclass of {self.base} called '{name}'. {remedy}")
            return found[key]
        for point in () if key in self.defined else entry_points(group=self.group):
            if point.name.lower() == key:
                try:
                    self.defined[key] = point.load()
                except Exception as error:
                    raise InputError(f"The plug-in {point.value} cannot be loaded. Correct {failure(error)}") from error
        return self.defined.get(key)


@cache
def arguments_table(kind: type) -> type[Table]:
    """A table with a key for each argument of the class."""
    parameters = inspect.signature(kind).parameters.values()
    fields: dict[str, Any] = {
        parameter.name: (Any, ... if parameter.default is parameter.empty else parameter.default)
        for parameter in parameters
        if parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
    }
    return create_model(kind.__name__, __base__=Table, **fields)


def failure(error: BaseException, file: str | None = None) -> str:
    """The error with its last line in the user's file, which by default is the first that is not ours."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(_OURS)]
    lines = [frame for frame in frames if frame.filename == (file or frames[0].filename)]
    place = f" ({Path(lines[-1].filename).name}, line {lines[-1].lineno})" if lines else ""
    return f"{type(error).__name__}: {error}{place}"
