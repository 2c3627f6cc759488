"""Devices whose states and plans the control loop never sees.

On the devices' side, a `gateway` passes each group its own devices' states, and takes their set-points back. A group is
`hosted` wherever the transport puts it. The control loop's side is `stepping`, which plans with stand-ins.
"""
