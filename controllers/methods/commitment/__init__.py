"""Generators committed by regions: chapter 4 of Feizollahi's thesis, in closed loop."""

from controllers.methods.entry import Entry

METHODS = {
    "release-and-fix": Entry(
        "controllers.methods.commitment.method:RollingCommitment",
        devices=("generator", "wind", "pv", "connection"),
        objectives=("cost",),
        limits=("loading",),
    )
}
