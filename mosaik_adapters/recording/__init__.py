"""Writing a results folder while a run goes. docs/results.md gives the format."""
