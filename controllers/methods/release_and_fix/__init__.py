"""Generators committed by regions: chapter 4 of Feizollahi's thesis, and the methods that it compares."""

from controllers.methods.spec import MethodSpec

METHODS = {
    "release-and-fix": MethodSpec(
        "controllers.methods.release_and_fix.closed_loop:RollingCommitment",
        devices=("generator", "wind", "pv", "connection"),
        objectives=("cost",),
        limits=("loading",),
        balanced_only=True,
    )
}

MILP_METHODS = {
    "release-and-fix": "controllers.methods.release_and_fix.method:ReleaseAndFix",
    "plain-admm": "controllers.methods.release_and_fix.comparators:PlainAdmm",
    "self-commitment": "controllers.methods.release_and_fix.comparators:SelfCommitment",
}
