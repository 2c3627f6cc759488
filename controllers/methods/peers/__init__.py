"""Charging protocols in which vehicles decide for themselves."""

from controllers.methods.spec import MethodSpec

METHODS = {
    "cutting-plane": MethodSpec(
        f"{__name__}.cutting_plane:CuttingPlane",
        ("ev",),
        ("cost",),
        limits=("power",),
        optimality_tolerance_percent=0.1,
        balanced_only=True,
    ),
    "peer-admm": MethodSpec(
        f"{__name__}.peer_admm:PeerAdmm",
        ("ev",),
        ("cost",),
        limits=("power",),
        optimality_tolerance_percent=0.1,
        balanced_only=True,
    ),
    "self-triggered": MethodSpec(
        f"{__name__}.self_triggered:SelfTriggered",
        ("ev",),
        ("flatten",),
        optimality_tolerance_percent=0.1,
        balanced_only=True,
    ),
}
