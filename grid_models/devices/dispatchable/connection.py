"""The connection to the upstream grid, and its `[connection]` table."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field

from grid_models.arrays import Floats
from grid_models.devices.devices import Devices, DeviceTable, Orders, Outcome, StudyContext, signal
from grid_models.errors import InputError, Problems
from grid_models.messages.states.dispatchable import ConnectionFleetState
from grid_models.tables.series import PriceTable, SeriesTable
from grid_models.tables.table import Lowered, NonNegative, Positive, Text, Whole
from grid_models.tariff import FEE_PER_MWH
from grid_models.weather.drawing import drawn_paths
from grid_models.weather.sources import history


class ConnectionTable(DeviceTable):
    name: Annotated[Text, Field(min_length=1)] = "connection"
    sell: PriceTable | None = None
    max_import_kw: NonNegative | None = None
    max_export_kw: NonNegative | None = None
    shortage_fee_per_mwh: Positive = FEE_PER_MWH
    surplus_fee_per_mwh: Positive = FEE_PER_MWH
    scenarios: Annotated[Whole, Field(ge=1, le=100)] = 5
    draw: Annotated[Literal["days", "gan", "forecast"], Lowered] = "days"
    sun_history: SeriesTable | None = None
    wind_history: SeriesTable | None = None

    @property
    def agent(self) -> str:
        return "connection"

    @classmethod
    def build(cls, tables: Mapping[int, Self], context: StudyContext) -> Devices:
        if len(tables) > 1:
            raise InputError("connection: one table stands for all external grids together. Remove the others.")
        (table,) = tables.values()
        problems = Problems()
        paths = {}
        sell_per_mwh = None
        with problems.collect("connection.sell: "):
            if table.sell is not None:
                sell_per_mwh = table.sell.prices(context.timeline, context.horizon_steps, context.notes)
        for weather in ("sun", "wind") if table.draw != "forecast" else ():
            with problems.collect(f"connection.{weather}_history: "):
                days = history(
                    weather, getattr(table, f"{weather}_history"), context.grid, context.timeline, context.notes
                )
                # One seed for both, so that sun and wind come from the same days if their histories allow.
                ahead = context.timeline.extended(context.horizon_steps)
                seed = context.seed_for("connection", 1)
                paths[weather] = drawn_paths(days, ahead, table.scenarios, table.draw, seed)
        problems.raise_any()
        return Connection(table, context, sell_per_mwh, paths)


class Connection(Devices):
    """A meter, which draws nothing. Its set-point is the import that it schedules; the AC flow gives the real one.

    `paths` holds scenarios of sun and wind, each `(scenarios, steps + horizon)`.
    """

    kind = "connection"
    agent = "connection"

    def __init__(
        self, table: ConnectionTable, context: StudyContext, sell_per_mwh: Floats | None, paths: Mapping[str, Floats]
    ) -> None:
        self.table = table
        self.context = context
        self.sell_per_mwh = sell_per_mwh
        self.paths = paths
        external = context.grid.net.ext_grid
        at = external["bus"][external["in_service"].to_numpy(bool) & external["bus"].isin(context.buses)]
        self.names = [table.name]
        self.bus = np.array([*at, *context.buses][:1], np.int64)

    def state_message(self, step: int) -> ConnectionFleetState:
        table = self.table
        return ConnectionFleetState(
            **self._common_fields(),
            max_import_kw=[table.max_import_kw],
            max_export_kw=[table.max_export_kw],
            shortage_fee_per_mwh=np.array([table.shortage_fee_per_mwh]),
            surplus_fee_per_mwh=np.array([table.surplus_fee_per_mwh]),
            sell=None if self.sell_per_mwh is None else signal(self.sell_per_mwh[None, :], step, self.context),
            scenarios={weather: signal(paths, step, self.context) for weather, paths in self.paths.items()},
        )

    def state(self) -> dict[str, Any]:
        return {}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Nothing changes during a run."""

    def advance(self, step: int, orders: Orders) -> Outcome:
        table = self.table
        most, deepest = (np.inf if kw is None else kw for kw in (table.max_import_kw, table.max_export_kw))
        columns = {
            "scheduled_kw": np.clip(orders.p_kw, -deepest, most),
            "sell": np.array([np.nan if self.sell_per_mwh is None else self.sell_per_mwh[step]]),
            "shortage_fee": np.array([table.shortage_fee_per_mwh]),
            "surplus_fee": np.array([table.surplus_fee_per_mwh]),
        }
        return Outcome(np.arange(1), np.zeros(1), np.zeros(1), columns)
