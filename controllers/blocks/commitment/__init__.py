"""Unit commitment, and release-and-fix with its comparators."""

FILES = {"thermal_generators": "controllers.blocks.commitment.pglib:read"}
METHODS = {
    "release-and-fix": "controllers.blocks.commitment.method:ReleaseAndFix",
    "plain-admm": "controllers.blocks.commitment.comparators:PlainAdmm",
    "self-commitment": "controllers.blocks.commitment.comparators:SelfCommitment",
}
