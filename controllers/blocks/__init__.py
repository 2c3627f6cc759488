"""Mixed-integer blocks tied by linear rows, and the open-loop methods that solve them."""
