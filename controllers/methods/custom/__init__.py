"""Controllers that users write."""
