"""Scenarios of sun and wind, drawn from their history."""
