"""What the devices at a site are told of its prices, beside the price of each round."""

import numpy as np

from controllers.fleets.fleet import PriceContext
from controllers.fleets.storage.inverters import CURTAILMENT_PREMIUM, EFFORT, REWARD_FACTOR
from controllers.formulation.objectives import Objective
from grid_models.arrays import Floats


def curtailment_premium(objective: Objective, context: PriceContext) -> Floats | None:
    """`PriceContext.curtailment_premium`. Where a sale costs money, it is too low to keep any inverter running."""
    if (sale_price := objective.sale_price) is None:
        return None
    usual = CURTAILMENT_PREMIUM * context.price_level
    last_resort = usual + REWARD_FACTOR * context.reward
    yielding = np.minimum(usual, -0.5 * sale_price - EFFORT * context.price_level)
    premium = np.where(sale_price < 0, yielding, usual if objective.linear else last_resort)
    return np.where(np.isnan(sale_price), last_resort, premium)


def storage_prices(objective: Objective, nodes: int) -> Floats | None:
    """`PriceContext.storage_prices`."""
    if (meters := objective.meters) is None or objective.sale_price is None:
        return None
    prices = np.zeros((nodes, 2))
    meter, node = meters.gather.nonzero()
    export_price = objective.sale_price[node]
    prices[node, 0] = (export_price + meters.spread[meter]).min(axis=1)
    prices[node, 1] = export_price.mean(axis=1)
    return prices
