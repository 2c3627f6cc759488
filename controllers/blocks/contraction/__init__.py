"""Dual decomposition with contracted resources, after Vujanic et al."""

METHODS = {"resource-contraction": "controllers.blocks.contraction.method:ResourceContraction"}
