"""Real devices and outside controllers in the loop. See docs/hardware.md."""
