"""Demand response with the flexible loads of buildings."""

from controllers.methods.spec import MethodSpec

METHODS = {
    "adal-threshold": MethodSpec(
        "controllers.methods.adal_threshold.method:AdalThreshold",
        devices=("thermal", "thermal-on-off", "memoryless", "memoryless-on-off"),
        objectives=("cost", "flatten"),
        limits=("power",),
    ),
    "thermostat": MethodSpec("controllers.methods.baselines:Uncontrolled"),
}
