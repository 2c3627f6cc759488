"""Mixed-integer problems: blocks tied by linear rows. The methods that solve them are in `controllers.methods`."""
