"""Operating envelopes: limits for each site within which any behaviour keeps the grid's limits. See docs/operators.md.

*Widths* are `(2, sites)`: each site's limit on import, and then on export, in kW. Both are at least 0.
"""
