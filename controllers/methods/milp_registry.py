"""The open-loop methods and the kinds of problem file. Sub-packages add theirs in `MILP_METHODS` and `FILES`."""

from grid_models.registries import collect_entries

MILP_METHODS: dict[str, str] = {
    "central": "controllers.methods.milp_central:Central",
    **collect_entries("controllers.methods", "MILP_METHODS"),
}
"""A name, and the `module:Class` of its `BlockMethod`."""

FILES: dict[str, str] = {
    **collect_entries("controllers.milp", "FILES"),
    "format": "controllers.milp.file_format:read",
}
"""A top-level key that marks a kind of file, and the `module:function` that makes a problem of `(document, place)`."""
