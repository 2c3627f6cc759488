"""From what a user names as a grid to a `Grid`."""

import copy
import inspect
import random
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from grid_models.errors import InputError, suggest
from grid_models.grids.grid import Grid
from grid_models.grids.profiles import Profiles
from grid_models.grids.saved_notes import with_saved_notes
from grid_models.grids.simbench_cache import PROFILE_SOURCE, load_simbench
from grid_models.grids.tap_types import apply_simbench_taps, notes_on_ignored_taps

if TYPE_CHECKING:
    from pandapower import pandapowerNet

    from grid_models.tables.grid import GridTable

_FORMS = "Give a file, simbench:CODE, pandapower:FUNCTION or a pandapower net."
_MOST_KEPT_BYTES = 10_000_000
_last_read: dict[tuple[str, bytes], tuple["pandapowerNet", list[str]]] = {}


def load_grid(source: "str | Path | pandapowerNet | Grid") -> Grid:
    """Load a grid, with its profiles if it has any. See docs/power-flow.md.

    Args:
        source: A grid file, "simbench:CODE", "pandapower:FUNCTION", or a pandapower net, which is copied. A grid that
            is already loaded is returned as it is.
    """
    if isinstance(source, Grid):
        return source
    notes: list[str] = []
    if isinstance(source, str | Path):
        name = str(source)
        scheme, colon, rest = name.partition(":") if isinstance(source, str) else ("", "", "")
        if colon and scheme == "simbench":
            net, profiles = load_simbench(rest.strip())
            return Grid(net, name, profiles=profiles)
        if colon and scheme == "pandapower":
            net = _built(rest.strip())
        elif colon and len(scheme) > 1 and scheme.isalpha() and not Path(source).exists():
            raise InputError(f"{name}: '{scheme}' is no source of grids. {suggest(scheme, ['simbench', 'pandapower'])}")
        else:
            net, notes = _read(Path(source))
    else:
        from pandapower import pandapowerNet

        if not isinstance(source, pandapowerNet):
            raise InputError(f"grid: a {type(source).__name__} is not a grid. {_FORMS}")
        net = copy.deepcopy(source)
        name = str(source.get("name") or "the pandapower net")
    notes = [*with_saved_notes(net, [*notes, *apply_simbench_taps(net)]), *notes_on_ignored_taps(net)]
    return Grid(net, name, notes, _profiles(net, name))


def load_as_asked(table: "GridTable", seed: int, source: Any = None) -> Grid:
    """The grid of `[grid]`, balanced or not, from `source` if that is given. `seed` is that of `Grid.by_phase`."""
    grid = load_grid(table.source if source is None else source)
    return grid.by_phase(seed) if table.unbalanced else grid.as_balanced()


def _read(path: Path) -> tuple["pandapowerNet", list[str]]:
    """pandapower takes a second to open even a small JSON file, and comparisons and sweeps open one many times."""
    from grid_models.grids.files import read_grid_file

    try:
        content = path.read_bytes() if path.suffix == ".json" and 0 < path.stat().st_size < _MOST_KEPT_BYTES else None
    except OSError:
        content = None
    if content is None:
        return read_grid_file(path)
    if (path.name, content) not in _last_read:
        found = read_grid_file(path)
        _last_read.clear()
        _last_read[path.name, content] = found
    return copy.deepcopy(_last_read[path.name, content])


def _profiles(net: "pandapowerNet", place: str) -> Profiles | None:
    if isinstance(tables := net.get("profiles"), Mapping) and (profiles := Profiles.from_tables(tables, place)):
        return profiles
    if code := net.get(PROFILE_SOURCE):
        try:
            return load_simbench(str(code))[1]
        except InputError as error:
            raise InputError(f"{place}: {PROFILE_SOURCE} names {error}") from None
    return None


def _built(name: str) -> "pandapowerNet":
    """The net of a function of `pandapower.networks` that needs no arguments."""
    from pandapower import networks, pandapowerNet

    builders = {
        key: function
        for key, function in inspect.getmembers(networks, inspect.isfunction)
        if function.__module__.startswith("pandapower.networks.")
        and not key.startswith("_")
        and not any(
            argument.default is argument.empty and argument.kind not in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL)
            for argument in inspect.signature(function).parameters.values()
        )
    }
    if name not in builders:
        raise InputError(
            f"pandapower:{name}: pandapower.networks has no builder of this name that works without arguments. "
            f"{suggest(name, builders)}"
        )
    # The Kerber builders draw cable types at random, but a name must always give the same grid.
    state = random.getstate()
    random.seed(0)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            net = builders[name]()
    finally:
        random.setstate(state)
    if not isinstance(net, pandapowerNet):
        raise InputError(f"pandapower:{name}: this function does not build a grid. {_FORMS}")
    return net
