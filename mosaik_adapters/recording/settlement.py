"""The bill of the grid connection, whose exchange is known only once the AC flow is."""

from grid_models.messages.measurements import GridResults
from grid_models.messages.record import FleetRecord
from grid_models.tariff import Tariff


def settled(record: FleetRecord, measurements: GridResults | None, price_per_mwh: float, hours: float) -> FleetRecord:
    """A connection's record with what really crossed it and what that cost. Any other record as it is."""
    if record.kind != "connection":
        return record
    columns = dict(record.columns)
    totals: dict[str, float] = {"exchange_cost": 0.0, "unbilled_steps": 1}
    sell, shortage_fee, surplus_fee = (columns.pop(key)[0] for key in ("sell", "shortage_fee", "surplus_fee"))
    tariff = Tariff(price_per_mwh, price_per_mwh if sell is None else sell, shortage_fee, surplus_fee)
    import_kw = off_kw = None
    if measurements is not None and measurements.converged:
        import_kw = measurements.import_kw
        scheduled_kw = columns["scheduled_kw"][0]
        scheduled_kw = import_kw if scheduled_kw is None else scheduled_kw
        off_kw = import_kw - scheduled_kw
        totals = {
            "exchange_cost": float(tariff.exchange_cost(scheduled_kw * hours)),
            "imbalance_cost": float(tariff.imbalance_cost(off_kw * hours)),
            "imbalance_kwh": abs(off_kw) * hours,
        }
    columns |= {"import_kw": [import_kw], "imbalance_kw": [off_kw]}
    return record.model_copy(update={"columns": columns, "totals": totals})
