"""The papers' experiments, computed when asked for. Each is a module of `experiments` with a function `run`."""
