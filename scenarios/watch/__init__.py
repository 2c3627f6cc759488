"""A run's page, live in a browser. See docs/realtime.md."""
