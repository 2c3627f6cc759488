"""An OpenDSS feeder's own description, kept in its pandapower net so that it survives `network.json`."""

import base64
import json
import zlib
from typing import TYPE_CHECKING, Any

from grid_models.errors import InputError

if TYPE_CHECKING:
    from pandapower import pandapowerNet

SAVED_CIRCUIT = "gridloop_opendss_circuit"
MOST_BYTES = 2**30
DAMAGED = f"its entry '{SAVED_CIRCUIT}' is damaged. Read the feeder's OpenDSS script again."


def keep_circuit(net: "pandapowerNet", solved: dict[str, Any]) -> None:
    """`solved` is what `opendss.worker.describe` gives. Packed as text, it costs nothing to copy or to save."""
    net[SAVED_CIRCUIT] = base64.b64encode(zlib.compress(json.dumps(solved).encode(), 1)).decode()


def circuit_of(net: "pandapowerNet") -> dict[str, Any] | None:
    """The solved circuit of a net that was read from OpenDSS, or else None."""
    if SAVED_CIRCUIT not in net:
        return None
    try:
        return dict(json.loads(zlib.decompressobj().decompress(base64.b64decode(net[SAVED_CIRCUIT]), MOST_BYTES)))
    except (TypeError, ValueError, zlib.error, RecursionError):
        raise InputError(DAMAGED) from None
