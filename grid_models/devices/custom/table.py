"""The `[[device]]` table."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import Field, model_validator

from grid_models.devices.custom.device import DEVICES, Device
from grid_models.devices.custom.devices import CustomDevices, attributes
from grid_models.devices.devices import ConnectedTable, Devices, StudyContext
from grid_models.errors import InputError, Problems, suggest
from grid_models.tables.table import File, Text, Whole
from grid_models.user_code import arguments_table, failure


class CustomTable(ConnectedTable):
    model: str
    bus: Whole | None = None
    file: File | None = None
    name: Text | None = None
    parameters: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _is_placed(self) -> Self:
        if self.bus is None and self.bus_name is None:
            raise ValueError("bus is missing. Give it, or bus_name")
        return self

    @property
    def agent(self) -> str:
        return "own"

    @classmethod
    def build(cls, tables: Mapping[int, Self], context: StudyContext) -> Devices:
        problems = Problems()
        made = []
        buses = []
        names = [table.name or f"device{number}" for number, table in tables.items()]
        for name, (number, table) in zip(names, tables.items(), strict=True):
            with problems.collect(f"device[{number}]: "):
                bus = table.candidate_buses(context)
                device = table.device()
                context.connections.add([name], bus, table.phases, max(device.max_kw, -device.min_kw))
                buses.append(int(bus[0]))
                made.append(device)
        problems.raise_any()
        models = [table.model for table in tables.values()]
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
