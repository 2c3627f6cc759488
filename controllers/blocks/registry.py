"""The open-loop methods and the kinds of problem file. Sub-packages add theirs in `METHODS` and `FILES`."""

from grid_models.families import gathered

METHODS: dict[str, str] = {
    "central": "controllers.blocks.central:Central",
    **gathered("controllers.blocks", "METHODS"),
}
"""A name, and the `module:Class` of its `BlockMethod`."""

FILES: dict[str, str] = {
    **gathered("controllers.blocks", "FILES"),
    "format": "controllers.blocks.block_file:read",
}
"""A top-level key that marks a kind of file, and the `module:function` that makes a problem of `(document, place)`."""
