"""Keeping a run to the wall clock. See docs/realtime.md."""
