"""Charging protocols in which vehicles decide for themselves."""

from controllers.methods.entry import Entry

METHODS = {
    "cutting-plane": Entry(
        f"{__name__}.cutting_plane:CuttingPlane", ("ev",), ("cost",), limits=("power",), within_percent=0.1
    ),
    "peer-admm": Entry(f"{__name__}.peer_admm:PeerAdmm", ("ev",), ("cost",), limits=("power",), within_percent=0.1),
    "self-triggered": Entry(f"{__name__}.self_triggered:SelfTriggered", ("ev",), ("flatten",), within_percent=0.1),
}
