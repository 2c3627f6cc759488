"""Baselines in which each device follows a rule of its own bus."""

from controllers.methods.entry import Entry

METHODS = {
    "volt-var": Entry("controllers.methods.local_rules.volt_var:VoltVar"),
    "self-consumption": Entry("controllers.methods.local_rules.self_consumption:SelfConsumption"),
}
