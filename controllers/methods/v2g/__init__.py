"""Charging and discharging coordinated along the feeder: chapter 3 of Cortés's thesis."""

from controllers.methods.entry import Entry

METHODS = {
    "v2g-hierarchical": Entry(
        "controllers.methods.v2g.method:Hierarchical",
        devices=("ev", "v2g"),
        objectives=("cost", "flatten"),
        limits=("loading", "power"),
        within_percent=0.1,
    )
}
