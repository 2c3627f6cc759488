"""OpenDSS feeders: the script is screened, OpenDSS solves it, and the solved feeder becomes a balanced grid."""
