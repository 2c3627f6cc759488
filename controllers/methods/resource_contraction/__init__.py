"""Dual decomposition with contracted resources, after Vujanic et al."""

from controllers.methods.spec import ALL_LIMITS, MethodSpec

METHODS = {
    "resource-contraction": MethodSpec(
        "controllers.methods.resource_contraction.closed_loop:ResourceContractionMethod",
        devices=("ev-on-off", "v2g-on-off"),
        objectives=("cost",),
        limits=ALL_LIMITS,
        ac_checked=True,
    )
}

MILP_METHODS = {"resource-contraction": "controllers.methods.resource_contraction.method:ResourceContraction"}
