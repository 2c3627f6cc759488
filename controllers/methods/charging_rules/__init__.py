"""Baselines that share a cap, or a site's limit, among the vehicles by a simple rule."""

from controllers.methods.spec import MethodSpec

METHODS = {
    name: MethodSpec(
        f"controllers.methods.charging_rules.rules:{rule}",
        limits=("power",),
        refuses=("connection", "v2g-on-off", "ev-held"),
        sites=True,
    )
    for name, rule in (("edf", "EarliestDeadline"), ("llf", "LeastLaxity"), ("equal-share", "EqualShare"))
}
