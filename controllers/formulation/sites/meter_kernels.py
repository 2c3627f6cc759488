"""What `admm` asks of the sites' meters in every few rounds. The arrays are those of `SiteMeters`."""

import numpy as np

from grid_models.arrays import Floats, Ints
from grid_models.compiling import kernel, subroutine


@kernel(allocates=False)
def add_ports(starts: Ints, ports: Ints, totals: Floats, net: Floats) -> None:
    """Add to each row of `net` the `totals` of its ports, which are listed as in a compressed sparse matrix."""
    for meter in range(len(net)):
        row = net[meter]
        for k in range(starts[meter], starts[meter + 1]):
            drawn = totals[ports[k]]
            for slot in range(len(row)):
                row[slot] += drawn[slot]


@kernel(allocates=False, error_model="numpy")
def worst_excess(net: Floats, bound: Floats, tolerance: Floats) -> float:
    worst = 0.0
    for meter in range(len(net)):
        for slot in range(net.shape[1]):
            for side in range(2):
                excess = (1 - 2 * side) * net[meter, slot] - bound[side, meter, slot]
                if excess > 0:
                    worst = max(worst, excess / tolerance[side, meter, slot])
    return worst


@kernel(allocates=False)
def cut_to_best_peaks(
    prices: Floats, lower: Floats, upper: Floats, demand_charge: Floats, peak_kw: Floats, period: Ints
) -> float:
    """Lower `upper` to the peak that gains most at `prices` in each billing period. Returns the charges on those."""
    slots = prices.shape[1]
    charges = 0.0
    for meter in range(len(prices)):
        first = 0
        for end in range(1, slots + 1 if demand_charge[meter] > 0 else 0):
            if end == slots or period[meter, end] != period[meter, first]:
                free_kw = peak_kw[meter] if period[meter, first] == 0 else 0.0
                within = (prices[meter, first:end], lower[meter, first:end], upper[meter, first:end])
                charges += demand_charge[meter] * (_cut_to_best_peak(*within, free_kw, demand_charge[meter]) - free_kw)
                first = end
    return charges


@subroutine()
def _cut_to_best_peak(prices: Floats, lower: Floats, upper: Floats, peak: float, demand_charge: float) -> float:
    """The peak rises for as long as the slots that can follow it are worth more than the demand charge."""
    for slot in range(len(prices)):
        peak = max(peak, lower[slot])
    while True:
        worth = 0.0
        next_peak = np.inf
        for slot in range(len(prices)):
            if prices[slot] > 0 and upper[slot] > peak:
                worth += prices[slot]
                next_peak = min(next_peak, upper[slot])
        if not worth > demand_charge:
            break
        peak = next_peak
    for slot in range(len(prices)):
        upper[slot] = min(upper[slot], peak)
    return peak
