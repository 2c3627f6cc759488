"""Who moves the tap changers and capacitors."""

from typing import Literal

ControlMode = Literal["frozen", "local", "planned"]
"""Nobody, their own local rules, or the controller."""

ONLY_IF_FROZEN = 'They move only with grid.controls = "local" or "planned".'
"""It ends each note that holds only while the controls are frozen."""
