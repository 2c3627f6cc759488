"""Real messages between a coordinator and groups of agents that run in other processes."""
