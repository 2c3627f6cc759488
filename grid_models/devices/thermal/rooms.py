"""RC models of rooms, in modal form.

Heat enters the air, which loses it to the outdoors through one resistance. In a second-order room the air also trades
heat with the building's mass. Either way the air's temperature is the sum of two *modes*, each a first-order lag of

    heat_kw = cop * p_kw + gains_kw + outdoor_c / resistance,

and a first-order room has nothing in its second.
"""

from dataclasses import dataclass

import numpy as np

from grid_models.arrays import Floats


@dataclass(frozen=True)
class Rooms:
    """Arrays are `(2, rooms)`, the slow mode first."""

    resistance_k_per_kw: Floats
    lag_h: Floats

    @classmethod
    def of_circuit(cls, resistance: Floats, capacity: Floats, air_share: Floats, coupling: Floats) -> "Rooms":
        """From K/kW to the outdoors, kWh/K in all, the air's share of that (first order: 1), and K/kW to the mass."""
        air = capacity * air_share
        mass_h = capacity * (1 - air_share) * coupling
        # The lags are the roots of the impedance's denominator, and the modes its partial fractions.
        total = resistance * capacity + mass_h
        product = resistance * air * mass_h
        slow = (total + np.sqrt(total**2 - 4 * product)) / 2
        fast = product / slow
        first = resistance * (slow - mass_h) / (slow - fast)
        return cls(np.array([first, np.where(fast > 0, resistance - first, 0.0)]), np.array([slow, fast]))

    def discrete(self, hours: float) -> tuple[Floats, Floats]:
        """The exact step under constant heat: `modes = keep * modes + gain * heat_kw`."""
        keep = np.exp(-hours / np.maximum(self.lag_h, 1e-300))
        return keep, self.resistance_k_per_kw * (1 - keep)

    def settled(self, temperature_c: Floats) -> Floats:
        """The modes when air and mass are both at this temperature."""
        return self.resistance_k_per_kw * temperature_c * self.conductance

    def air_only(self) -> Floats:
        """The change of the modes that warms the air by one kelvin, and the mass by none."""
        rate = self.resistance_k_per_kw / np.maximum(self.lag_h, 1e-300)
        return rate / rate.sum(axis=0)

    @property
    def conductance(self) -> Floats:
        """`(rooms,)`, to the outdoors, in kW/K."""
        return 1 / self.resistance_k_per_kw.sum(axis=0)
