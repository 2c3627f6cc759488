"""Scenario files, runs, results and the command line."""
