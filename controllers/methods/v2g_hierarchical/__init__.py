"""Charging and discharging coordinated along the feeder: chapter 3 of Cortés's thesis."""

from controllers.methods.spec import MethodSpec

METHODS = {
    "v2g-hierarchical": MethodSpec(
        "controllers.methods.v2g_hierarchical.method:Hierarchical",
        devices=("ev", "v2g"),
        objectives=("cost", "flatten"),
        limits=("loading", "power"),
        optimality_tolerance_percent=0.1,
        balanced_only=True,
    )
}
