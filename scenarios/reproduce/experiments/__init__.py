"""One module per experiment, named as `gridloop reproduce` names it. Each has `run(full) -> Reproduction`."""
