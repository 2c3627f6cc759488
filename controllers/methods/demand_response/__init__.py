"""Demand response with the flexible loads of buildings."""

from controllers.methods.entry import Entry

METHODS = {"thermostat": Entry("controllers.methods.baselines:Uncontrolled")}
