"""The limits that the devices share."""
