"""Opening a problem file, and telling its kind."""

import json
import tomllib
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from controllers.methods.milp_registry import FILES
from controllers.milp.problem import BlockProblem
from grid_models.errors import InputError
from grid_models.readers.text import read_text

MOST_BYTES = 64 * 2**20


def read_problem(path: str | Path) -> BlockProblem:
    """Read a mixed-integer problem. docs/mixed-integer.md describes the format.

    Args:
        path: A TOML or JSON file.
    """
    return read_any(path, {})


def read_any(path: str | Path, more: Mapping[str, Callable[[dict[str, Any], Path], BlockProblem]]) -> BlockProblem:
    """`more` holds readers, by the key that marks their files, for kinds that need a layer above this one."""
    text = read_text(path, MOST_BYTES)
    is_json = text.lstrip().startswith("{") or Path(path).suffix.lower() == ".json"
    try:
        document = json.loads(text, object_pairs_hook=_once_each) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        reason = "it is nested too deeply" if isinstance(error, RecursionError) else error
        raise InputError(f"{path}: this is not valid {'JSON' if is_json else 'TOML'}: {reason}. Correct it.") from None
    for key, read in more.items():
        if isinstance(document, dict) and key in document:
            return read(document, Path(path))
    for key, reader in FILES.items():
        if isinstance(document, dict) and key in document:
            return resolve_name(reader)(document, f"{path}: ")
    keys = " or ".join(f"'{key}'" for key in FILES)
    raise InputError(f"{path}: this is not a problem file, which has the key {keys}. Start yours with format = 1.")


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(table := dict(pairs)) < len(pairs):
        raise ValueError(f"the key '{Counter(key for key, _ in pairs).most_common(1)[0][0]}' is given twice")
    return table
