"""Keeping, beside the results, all that it takes to repeat a run."""

import hashlib
import json
import shutil
from collections.abc import Callable, Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import tomli_w

from grid_models.grids import load_grid
from scenarios.scenario import Scenario
from scenarios.study import Study


def archive(study: Study, folder: Path) -> None:
    """Write `network.json`, copies of the input files, and a `scenario.toml` with every default that points to them."""
    study.plant.grid.to_json(folder / "network.json")
    copies = names_for_copies(study.scenario.files())
    for file, name in copies.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, folder / name)
    resolved = relocated(study.scenario.plain(), copies)
    resolved["grid"]["source"] = "network.json"
    if (source := study.scenario.control.model.grid) is not None:
        name = resolved["control"]["model"]["grid"] = "inputs/model/network.json"
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        load_grid(source).to_json(folder / name)
    kept = {key: value for key, value in resolved.items() if value not in ([], {})}
    (folder / "scenario.toml").write_text(tomli_w.dumps(kept), encoding="utf-8")


def names_for_copies(files: Iterable[Path]) -> dict[str, str]:
    """A relative path for each file, under its own name."""
    copies: dict[str, str] = {}
    for file in dict.fromkeys(files):
        taken = {name.lower() for name in copies.values()}
        name = f"inputs/{file.name}"
        copies[str(file)] = f"inputs/{len(copies) + 1}/{file.name}" if name.lower() in taken else name
    return copies


def relocated(value: Any, copies: dict[str, str]) -> Any:
    """A scenario's tables, pointing to the copies."""
    if isinstance(value, dict):
        return {key: relocated(item, copies) for key, item in value.items()}
    if isinstance(value, list):
        return [relocated(item, copies) for item in value]
    return copies.get(value, value) if isinstance(value, str) else value


def file_hash(file: Path) -> str:
    try:
        with file.open("rb") as content:
            return hashlib.file_digest(content, "sha256").hexdigest()
    except OSError:
        return str(file)


def fingerprint(scenario: Scenario, hash_of: Callable[[Path], str] = file_hash) -> str:
    """The same for runs of the same inputs. Files count by their content, so a study can be moved."""
    files = {str(file): hash_of(file) for file in [*scenario.files(), *scenario.grid_files()]}
    # Where the simulators run changes no result.
    return digest(relocated(scenario.plain() | {"simulators": None}, files))


def digest(inputs: Any) -> str:
    return hashlib.sha256(json.dumps([inputs, version("gridloop")], sort_keys=True, default=str).encode()).hexdigest()
