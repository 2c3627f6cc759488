"""Unit commitment: its data, its model, the check of a schedule, and PGLib-UC's files."""

FILES = {"thermal_generators": "controllers.milp.unit_commitment.pglib:read"}
