"""The fast correction between plans. See docs/realtime.md."""
