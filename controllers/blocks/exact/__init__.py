"""Exact decentralised methods and the augmented Lagrangian bound, after Feizollahi."""

METHODS = {
    "exact-duplication": "controllers.blocks.exact.method:ExactDuplication",
    "exact-auxiliary": "controllers.blocks.exact.method:ExactAuxiliary",
    "exact-auxiliary-ip": "controllers.blocks.exact.method:ExactAuxiliaryIp",
    "augmented-lagrangian": "controllers.blocks.exact.augmented:AugmentedLagrangian",
}
