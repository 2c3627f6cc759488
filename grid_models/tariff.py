"""What an exchange with the upstream grid costs, on schedule and off it."""

from dataclasses import dataclass

import numpy as np

from grid_models.arrays import Floats

FEE_PER_MWH = 50.0
"""For a shortage and for a surplus, where none is given."""


@dataclass(frozen=True)
class Tariff:
    """All per MWh. Energies are positive when they are imported."""

    buy: Floats | float
    sell: Floats | float
    shortage_fee: float = FEE_PER_MWH
    surplus_fee: float = FEE_PER_MWH

    @property
    def shortage(self) -> Floats:
        """The price of energy taken beyond the schedule. Selling what one does not have never pays."""
        return np.maximum(np.maximum(self.buy, self.sell), 0.0) + self.shortage_fee

    @property
    def surplus(self) -> Floats:
        """The charge for energy left over. It earns nothing, and cannot dodge a negative price."""
        return np.maximum(-np.minimum(self.buy, self.sell), 0.0) + self.surplus_fee

    def exchange_cost(self, scheduled_kwh: Floats | float) -> Floats:
        return np.where(np.greater(scheduled_kwh, 0), self.buy, self.sell) * scheduled_kwh / 1e3

    def imbalance_cost(self, beyond_kwh: Floats | float) -> Floats:
        return np.maximum(self.shortage * beyond_kwh, -self.surplus * beyond_kwh) / 1e3
