"""Small faults of saved grids that have one sensible repair."""

import pandapower as pp

SHORTEST_LINE_KM = 0.001


def repair(net: pp.pandapowerNet) -> list[str]:
    short = net.line.index[net.line.length_km == 0]
    net.line.loc[short, "length_km"] = SHORTEST_LINE_KM
    return [f"Line {line} has zero length, and was made 1 m long." for line in short]
