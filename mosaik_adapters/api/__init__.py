"""The public controller, and the records that go in and out of it. See docs/python.md."""
