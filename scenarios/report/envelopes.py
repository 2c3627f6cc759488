"""The sites' operating envelopes over time, with what passed their meters."""

import numpy as np

from scenarios.report.page import GREY, PlotSeries, Section, colour
from scenarios.report.plots import Runs, held, over_time
from scenarios.report.sites import meter_powers

_SIDES = {"import_kw": ("Import", 1), "export_kw": ("Export", -1)}


def envelopes_section(runs: Runs) -> Section:
    """Empty without envelopes."""
    runs = {name: d for name, d in runs.items() if "envelopes" in d.summary["tables"] and d.summary["steps"]}
    series: list[PlotSeries] = []
    for number, (name, d) in enumerate(runs.items()):
        widths = meter_powers(d, "envelopes")
        readings = meter_powers(d, "sites")
        for side, (column, (word, sign)) in enumerate(_SIDES.items()):
            ink = colour(number if name else side)
            label = ("" if side else name) if name else f"{word} envelope"
            series.append(held(d, d.grid, "", sign * widths[column].high, ink, low=sign * widths[column].low))
            series.append(held(d, d.grid, label, sign * widths[column].mean, ink))
            if not name and np.any(readings[column].high > 0):
                highest = sign * readings[column].high
                series.append(held(d, d.grid, f"Highest {word.lower()} of a site", highest, GREY, dashed=bool(side)))
    if not series:
        return Section("Operating envelopes")
    text = (
        "While every site stays within its envelope, the grid's limits hold. A line is the mean over the sites, and a "
        "band reaches from the narrowest envelope to the widest. Only the method envelopes makes the sites keep them."
    )
    title = "What a site may import, and export below zero"
    return Section("Operating envelopes", [text], over_time(runs, "envelopes", title, "Power (kW)", series, wide=True))
