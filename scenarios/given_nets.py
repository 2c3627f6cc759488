"""A net that is given from Python becomes a file, so that it is archived, resumed and sent like any other grid."""

import copy
import hashlib
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from grid_models.errors import InputError
from grid_models.grids import Grid


def as_file(source: Any) -> Any:
    """The path of a file that holds a pandapower net or a `Grid`, until Python exits. Other sources pass unchanged."""
    pandapower = sys.modules.get("pandapower")
    net = source.net if isinstance(source, Grid) else source
    if pandapower is None or not isinstance(net, pandapower.pandapowerNet):
        return source
    try:
        content = pandapower.to_json(_without_own_classes(net)).encode()
    except Exception as error:
        raise InputError(
            f"grid.source: pandapower cannot save this net ({type(error).__name__}: {error}), and a run keeps a copy "
            "of its grid. Remove the entry that is no table or plain value."
        ) from error
    file = Path(_scratch().name) / hashlib.sha256(content).hexdigest()[:16] / "net.json"
    if not file.exists():
        file.parent.mkdir(exist_ok=True)
        file.write_bytes(content)
    return str(file)


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="gridloop-nets-")


def _without_own_classes(net: Any) -> Any:
    """A grid file may name no class of the user's. Such controllers are never run, so an idle one stands for each."""
    from pandapower.control.basic_controller import Controller

    net = copy.deepcopy(net)
    for label, controller in net.controller["object"].items():
        if not type(controller).__module__.startswith("pandapower."):
            idle = Controller.__new__(Controller)
            idle.index = label
            net.controller.at[label, "object"] = idle
    return net
