"""Unit commitment, and release-and-fix with its comparators."""

FILES = {"thermal_generators": "controllers.blocks.commitment.pglib:read"}
