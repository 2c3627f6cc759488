"""Exact decentralised methods and the augmented Lagrangian bound, after Feizollahi."""

MILP_METHODS = {
    "exact-duplication": "controllers.methods.exact.method:ExactDuplication",
    "exact-auxiliary": "controllers.methods.exact.method:ExactAuxiliary",
    "exact-auxiliary-ip": "controllers.methods.exact.method:ExactAuxiliaryIp",
    "augmented-lagrangian": "controllers.methods.exact.augmented:AugmentedLagrangian",
}
