"""Price leveling: vehicles move their charging from dear slots to cheap ones, by sums and products alone."""

from controllers.methods.entry import Entry

METHODS = {
    "price-leveling": Entry(
        "controllers.methods.leveling.method:PriceLeveling",
        devices=("ev", "commuter"),
        objectives=("flatten",),
        within_percent=0.1,
    )
}
