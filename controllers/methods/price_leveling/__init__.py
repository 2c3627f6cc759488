"""Price leveling: vehicles move their charging from dear slots to cheap ones, by sums and products alone."""

from controllers.methods.spec import MethodSpec

METHODS = {
    "price-leveling": MethodSpec(
        "controllers.methods.price_leveling.method:PriceLeveling",
        devices=("ev", "commuter"),
        objectives=("flatten",),
        optimality_tolerance_percent=0.1,
    )
}
