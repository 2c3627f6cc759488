"""The optimum of a whole run, with everything known beforehand."""

from controllers.methods.spec import ALL_LIMITS, CONTINUOUS, MethodSpec

METHODS = {
    "hindsight": MethodSpec(
        "controllers.methods.hindsight.method:Hindsight",
        devices=tuple(agent for agent in CONTINUOUS if agent != "own"),
        limits=ALL_LIMITS,
        ac_checked=True,
        sites=True,
        foresight=True,
    )
}
