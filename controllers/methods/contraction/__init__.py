"""Resource contraction in closed loop, for chargers that switch."""

from controllers.methods.entry import ALL_LIMITS, Entry

METHODS = {
    "resource-contraction": Entry(
        "controllers.methods.contraction.method:ResourceContraction",
        devices=("ev-on-off", "v2g-on-off"),
        objectives=("cost",),
        limits=ALL_LIMITS,
        ac_checked=True,
    )
}
