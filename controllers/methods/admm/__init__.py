"""The default method: sharing ADMM between the devices and a coordinator that knows the grid."""
