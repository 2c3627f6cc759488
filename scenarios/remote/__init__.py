"""Simulators in other processes and on other hosts. See docs/simulators.md."""
