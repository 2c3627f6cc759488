"""The sites' bills, their self-consumption, and how both spread over the sites."""

from collections import defaultdict

import numpy as np
import pandas as pd

from scenarios.report.digest import Columns, Digest, numbers
from scenarios.report.page import MOST_ROWS, Listing, Plot, PlotSeries, Section, colour
from scenarios.report.plots import Runs, held, over_time
from scenarios.report.spans import Envelope

MOST_POINTS = 400
"""Of a curve over the sites."""

_PARTS = {
    "total": "Bill",
    "energy_cost": "Energy",
    "fee_cost": "Fees",
    "demand_cost": "Demand charge",
    "export_revenue": "Earned by export",
}
_AMOUNTS = {
    "import_kwh": "Import (kWh)",
    "export_kwh": "Export (kWh)",
    "peak_import_kw": "Peak import (kW)",
    "excess_kwh": "Beyond limits (kWh)",
    "self_consumption_percent": "Self-consumption (%)",
    "self_sufficiency_percent": "Self-sufficiency (%)",
}
_PERIODS = {"run": "the whole run", "month": "each calendar month, in full even if the run covers only a part of it"}


def sites_section(runs: Runs) -> Section:
    """Empty without sites."""
    bills = {name: d.results.bills for name, d in runs.items() if "bills" in d.summary["tables"] and d.summary["steps"]}
    if not bills:
        return Section("Sites")
    plots = [
        *_meter_plots({name: runs[name] for name in bills}),
        *_spread_plot(bills, "total", "bills", "Bills over the sites", "Bill"),
        *_spread_plot(
            bills, "self_consumption_percent", "self-consumption", "Self-consumption over the sites", "Share (%)"
        ),
    ]
    listings = [_compared(bills), _by_site(bills)] if "" not in bills else _of_one_run(bills[""])
    return Section("Sites", _texts(list(bills.values())), plots, listings)


def _texts(bills: list[pd.DataFrame]) -> list[str]:
    texts = []
    periods = dict.fromkeys(period for one in bills for period in one["billing_period"][one["demand_cost"] > 0])
    if periods:
        over = " or, by site, ".join(_PERIODS[period] for period in periods)
        texts.append(f"The demand charge is paid on the highest import of any one step, once for {over}.")
    if any(one["generation_kwh"].any() for one in bills):
        texts.append(
            "Self-consumption is the share of a site's generation that it did not export. Self-sufficiency is the "
            "share of its consumption that it did not import."
        )
    return texts


def _meter_plots(runs: Runs) -> list[Plot]:
    series = []
    for number, (name, d) in enumerate(runs.items()):
        table = meter_powers(d, "sites")
        steps = np.maximum(d.grid["time"].count, 1)
        imported = table["import_kw"].total / steps
        exported = -table["export_kw"].total / steps
        series.append(held(d, d.grid, name or "Import", imported, colour(number), style="steps" if name else "area"))
        if exported.any():
            look = {"dashed": True} if name else {"style": "area"}
            series.append(held(d, d.grid, "" if name else "Export", exported, colour(number if name else 1), **look))
    title = "Import of all sites' meters, and their export below zero"
    return over_time(runs, "site-power", title, "Power (kW)", series, wide=True, from_zero=True)


def meter_powers(digest: Digest, name: str) -> Columns:
    """The import and the export in a table, over all sites and by span."""
    table: Columns = defaultdict(lambda: Envelope(digest.clock.spans))
    for batch, spans in digest.finished(name, ["time", "import_kw", "export_kw"]):
        for column in ("import_kw", "export_kw"):
            table[column].add(spans, numbers(batch, column))
    return table


def _spread_plot(bills: dict[str, pd.DataFrame], column: str, name: str, title: str, y_label: str) -> list[Plot]:
    """Each run's values in rising order. Nothing unless there are several."""
    series = []
    for number, (run, table) in enumerate(bills.items()):
        values = np.sort(table[column].dropna().to_numpy())
        if len(values) > 1:
            shown = np.linspace(0, len(values) - 1, min(len(values), MOST_POINTS)).round().astype(int)
            style = "marked" if len(values) <= 50 else "line"
            series.append(PlotSeries(run, 100 * shown / (len(values) - 1), values[shown], colour(number), style))  # type: ignore[arg-type]
    return [Plot(name, title, "Sites, from the lowest to the highest (%)", y_label, series)] if series else []


def _shown(bills: list[pd.DataFrame]) -> dict[str, str]:
    """The columns in which some site has other than zero, with their labels."""
    labels = _PARTS | _AMOUNTS
    return {key: label for key, label in labels.items() if key == "total" or any(one[key].any() for one in bills)}


def _text(value: float) -> str:
    return "-" if pd.isna(value) else f"{value:z,.2f}"


def _of_one_run(bills: pd.DataFrame) -> list[Listing]:
    shown = _shown([bills])
    rows = [[site, *map(_text, values)] for site, *values in bills[["site", *shown]].head(MOST_ROWS).to_numpy()]
    each = Listing(
        f"Bills: {len(bills):,}",
        ["Site", *shown.values()],
        rows,
        folded=len(rows) > 10,
        searchable=len(rows) > 1,
        rest=Listing.rest_in(len(bills), "bills.parquet"),
    )
    if len(bills) == 1:
        return [each]
    spread = [
        [label, *map(_text, bills[key].quantile([0, 0.5, 1])), _text(bills[key].sum() if _adds_up(key) else np.nan)]
        for key, label in shown.items()
    ]
    return [Listing("The spread over the sites", ["", "Lowest", "Median", "Highest", "All sites"], spread), each]


def _adds_up(key: str) -> bool:
    return not key.endswith(("_percent", "_kw"))


def _compared(bills: dict[str, pd.DataFrame]) -> Listing:
    shown = _shown(list(bills.values()))
    rows = [
        [label, *(_text(table[key].sum()) for table in bills.values())] for key, label in shown.items() if _adds_up(key)
    ]
    if len(next(iter(bills.values()))) > 1:
        for word, share in (("Lowest", 0.0), ("Median", 0.5), ("Highest", 1.0)):
            rows.append([f"{word} bill", *(_text(table["total"].quantile(share)) for table in bills.values())])
    rows.append(["Highest import of a site (kW)", *(_text(table["peak_import_kw"].max()) for table in bills.values())])
    return Listing("All sites together", ["", *bills], rows)


def _by_site(bills: dict[str, pd.DataFrame]) -> Listing:
    totals = pd.DataFrame({run: table.set_index("site")["total"] for run, table in bills.items()})
    rows = [[site, *map(_text, values)] for site, *values in totals.head(MOST_ROWS).itertuples()]
    rest = Listing.rest_in(len(totals), "each run's bills.parquet")
    return Listing(
        f"Each site's bill: {len(totals):,}", ["Site", *bills], rows, folded=True, searchable=True, rest=rest
    )
