"""Storage and reactive power among neighbours: chapter 5 of Cortés's thesis."""

from controllers.methods.spec import MethodSpec

_MODULE = "controllers.methods.microgrid.method"
_OBJECTIVES = ("losses", "losses+cost")

METHODS = {
    "microgrid-dual": MethodSpec(
        f"{_MODULE}:MicrogridDual", ("battery", "pv"), _OBJECTIVES, ("voltage",), balanced_only=True
    ),
    "microgrid-projection": MethodSpec(
        f"{_MODULE}:MicrogridProjection", ("battery", "pv", "ev", "v2g"), _OBJECTIVES, ("voltage",), balanced_only=True
    ),
}
