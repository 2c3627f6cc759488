"""Demand response with the flexible loads of buildings."""

from controllers.methods.entry import Entry

METHODS = {
    "adal-threshold": Entry(
        "controllers.methods.demand_response.method:AdalThreshold",
        devices=("thermal", "thermal-on-off", "memoryless", "memoryless-on-off"),
        objectives=("cost", "flatten"),
        limits=("power",),
    ),
    "thermostat": Entry("controllers.methods.baselines:Uncontrolled"),
}
