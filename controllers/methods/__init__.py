"""Coordination methods. Each is one module and one entry in the registry."""
