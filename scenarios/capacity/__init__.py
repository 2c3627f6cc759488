"""The hosting capacity: a search over one scenario key, with a sweep's runs. docs/operators.md describes it."""
