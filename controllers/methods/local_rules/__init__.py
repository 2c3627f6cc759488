"""Baselines in which each device follows a rule of its own bus."""

from controllers.methods.spec import MethodSpec

METHODS = {
    "volt-var": MethodSpec("controllers.methods.local_rules.volt_var:VoltVar"),
    "self-consumption": MethodSpec(
        "controllers.methods.local_rules.self_consumption:SelfConsumption", balanced_only=True
    ),
}
