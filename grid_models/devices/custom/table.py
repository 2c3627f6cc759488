"""The `[[device]]` table."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import Field

from grid_models.devices.custom.device import DEVICES, Device
from grid_models.devices.custom.devices import CustomDevices, attributes
from grid_models.devices.devices import Devices, DeviceTable, StudyContext
from grid_models.errors import InputError, Problems, suggest
from grid_models.tables.table import File, Text, Whole
from grid_models.user_code import arguments_table, failure


class CustomTable(DeviceTable):
    model: str
    bus: Whole
    file: File | None = None
    name: Text | None = None
    parameters: dict[str, Any] = Field(default_factory=dict)

    @property
    def agent(self) -> str:
        return "own"

    @classmethod
    def build(cls, tables: Mapping[int, Self], context: StudyContext) -> Devices:
        problems = Problems()
        made = []
        for number, table in tables.items():
            with problems.collect(f"device[{number}]: "):
                context.check_buses([table.bus])
                made.append(table.device())
        problems.raise_any()
        names = [table.name or f"device{number}" for number, table in tables.items()]
        models = [table.model for table in tables.values()]
        buses = [table.bus for table in tables.values()]
        return CustomDevices(names, buses, models, made, context.timeline)

    def device(self) -> Device:
        kind = DEVICES.find(self.model, self.file)
        if kind is None:
            near = f" {suggest(self.model, DEVICES.names())}" if DEVICES.names() else ""
            raise InputError(f"there is no model '{self.model}'. Give the file that defines it.{near}")
        arguments = dict(arguments_table(kind).parse(self.parameters, "parameters"))
        try:
            device = kind(**arguments)
            if not -1e12 < device.min_kw <= device.max_kw < 1e12:
                raise ValueError("min_kw and max_kw must be finite, and in this order")
            for key in device.recorded:
                float(getattr(device, key))
            attributes(device)
        except Exception as error:
            raise InputError(f"{kind.__name__} cannot be used. Correct {failure(error)}") from error
        return device
