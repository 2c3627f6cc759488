"""Finds the format of a grid file, by its content where that is plain and by its name where it is not."""

import re
from pathlib import Path

from pandapower import pandapowerNet

from grid_models.errors import InputError
from grid_models.grids.files.matpower_case import read_case
from grid_models.grids.files.matpower_net import net_from_case
from grid_models.grids.files.opendss.feeder import read_feeder
from grid_models.grids.files.repairs import repair_and_check
from grid_models.grids.files.saved_nets import read_json_net
from grid_models.grids.files.workbooks import read_excel_net
from grid_models.readers.text import decode, read_bytes

MOST_FILE_BYTES = 256 * 2**20

_FORMATS = "Gridloop reads pandapower JSON and Excel (.xlsx), MATPOWER (.m) and OpenDSS (.dss)."
_PICKLE = (
    "this is a pickle, which can run any program as it is opened, so it is refused. If you trust it, load it "
    "yourself with pandapower.from_pickle and save it with pandapower.to_json."
)
_REFUSED_STARTS = {
    tuple(bytes([0x80, protocol]) for protocol in range(2, 6)): _PICKLE,
    (b"\xd0\xcf\x11\xe0",): "this is an old (.xls) or password-protected workbook. Save it as a plain .xlsx.",
    (b"MATLAB ",): "this is a binary MATLAB file. Write the case as text, with savecase('case.m', mpc).",
    (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf"): "this is a compressed archive. Unpack it first.",
}


def read_grid_file(path: Path) -> tuple[pandapowerNet, list[str]]:
    """The grid in a file, and notes for the user on what was repaired, assumed or left out."""
    path = Path(path)
    name = str(path)
    suffix = path.suffix.lower()
    data = read_bytes(path, MOST_FILE_BYTES)
    if suffix in (".p", ".pkl", ".pickle"):
        raise InputError(f"{name}: {_PICKLE}")
    for starts, reason in _REFUSED_STARTS.items():
        if data.startswith(starts):
            raise InputError(f"{name}: {reason}")
    if data.startswith(b"PK\x03\x04"):
        return _checked(*read_excel_net(data, name), name)
    try:
        text = decode(data, name)[0]
    except InputError as error:
        raise InputError(f"{error} {_FORMATS}") from None
    del data
    if not (start := re.search(r"\S", text)):
        raise InputError(f"{name}: the file is empty. {_FORMATS}")
    if start[0] == "<":
        raise InputError(f"{name}: this is a web page or XML. If it is a download, fetch the raw file. {_FORMATS}")
    if start[0] == "{":
        return _checked(*read_json_net(text, name), name)
    if suffix == ".m" or re.search(r"^[ \t]*mpc\.bus[ \t]*=", text, re.MULTILINE):
        return _checked(*net_from_case(read_case(text, name), name), name)
    if suffix == ".dss" or re.search(r"^[ \t]*new[ \t]+(object=)?.?circuit\.", text, re.MULTILINE | re.IGNORECASE):
        return read_feeder(path)
    if suffix == ".json":
        return _checked(*read_json_net(text, name), name)
    raise InputError(f"{name}: this is not a grid in a known format. {_FORMATS}")


def _checked(net: pandapowerNet, notes: list[str], name: str) -> tuple[pandapowerNet, list[str]]:
    return net, notes + repair_and_check(net, name)
