"""A scenario with its input files as one JSON value, so that another host needs none of them."""

from base64 import b64decode, b64encode
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from grid_models.errors import InputError
from grid_models.grids import load_grid
from scenarios.archive import names_for_copies, relocated
from scenarios.scenario import Scenario, parse_scenario
from scenarios.study import Study

_SCRIPTS = ".dss"
"""A feeder of these is a tree of files, so it travels as the grid that was made of it."""


def pack(study: Study, scratch: Path) -> dict[str, Any]:
    """The files go as they are, so that both sides read the same numbers to the last bit."""
    scenario = study.scenario
    tables = scenario.model_dump(mode="json", exclude_none=True, exclude_unset=True)
    grids = list(dict.fromkeys(scenario.grid_files()))
    for number, script in enumerate(grids):
        if script.suffix.lower() == _SCRIPTS:
            grids[number] = scratch / str(number) / "network.json"
            grids[number].parent.mkdir()
            (study.plant.grid if str(script) == scenario.grid.source else load_grid(script)).to_json(grids[number])
            tables = relocated(tables, {str(script): str(grids[number])})
    copies = names_for_copies([*scenario.files(), *grids])
    files = {name: b64encode(Path(file).read_bytes()).decode() for file, name in copies.items()}
    return {"version": version("gridloop"), "scenario": relocated(tables, copies), "files": files}


def unpack(parcel: Mapping[str, Any], folder: Path) -> Scenario:
    """It may name no file outside `folder`. Python files that come with it are run, so its sender must be trusted."""
    if parcel["version"] != version("gridloop"):
        raise InputError(f"it has Gridloop {version('gridloop')}, and the run {parcel['version']}. Install the same.")
    for name, content in parcel["files"].items():
        file = _inside(folder, folder / name)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(b64decode(content))
    scenario = parse_scenario(parcel["scenario"], "scenario: ", folder)
    for path in [*scenario.files(), *scenario.grid_files()]:
        if _inside(folder, path).suffix.lower() == _SCRIPTS:
            raise InputError(f"{path.name}: a simulator runs no scripts for others. Send the grid as JSON.")
    return scenario


def _inside(folder: Path, path: Path) -> Path:
    if not path.resolve().is_relative_to(folder.resolve()):
        raise InputError(f"{path.name}: a simulator uses only the files that the run sends along.")
    return path
