"""One connection to a SunSpec device: its models, its readings and its controls."""

import math
from collections.abc import Mapping

from pymodbus.client import AsyncModbusTcpClient

from mosaik_adapters.addresses import Endpoint
from mosaik_adapters.hardware.sunspec import models
from mosaik_adapters.hardware.sunspec.models import CONTROLS, MEASUREMENTS, POINTS, STORAGE

MOST_MODELS = 200


class UnfitError(ValueError):
    """The device answers, and lacks something that we need."""


class RefusedError(ValueError):
    """The device answered with a Modbus exception."""


class Client:
    """Values are in SunSpec's signs and units. Any fault raises, and the connection is then of no further use."""

    def __init__(self, address: Endpoint, unit: int, answer_s: float) -> None:
        self._modbus = AsyncModbusTcpClient(
            address.host, port=address.port, timeout=answer_s, retries=0, reconnect_delay=0
        )
        self._unit = unit
        self._starts: dict[int, int] = {}
        self._controls: list[int] = []

    async def connect(self) -> None:
        if not await self._modbus.connect():
            raise ConnectionError("it takes no connection")
        address = await self._find_marker() + len(models.MARKER)
        for _ in range(MOST_MODELS):
            try:
                model, length = await self._read(address, 2)
            except RefusedError:  # Some devices end their map without the end model.
                break
            if model in (models.END, 0):
                break
            self._starts.setdefault(model, address)
            address += 2 + length
        if MEASUREMENTS not in self._starts:
            raise UnfitError(f"it has the models {sorted(self._starts)}, and not 701. Switch it to the 700 series")
        self._controls = await self._model(CONTROLS)

    def close(self) -> None:
        self._modbus.close()

    async def _find_marker(self) -> int:
        for base in models.BASES:
            try:
                if await self._read(base, len(models.MARKER)) == models.MARKER:
                    return base
            except RefusedError:
                continue
        raise ValueError(f"unit {self._unit} shows no SunSpec map")

    async def _read(self, address: int, count: int) -> list[int]:
        answer = await self._modbus.read_holding_registers(address, count=count, device_id=self._unit)
        if answer.isError():
            raise RefusedError(f"it refuses to be read at {address}")
        if len(answer.registers) != count:
            raise ValueError(f"it sends {len(answer.registers)} registers for {count}")
        return list(answer.registers)

    async def _model(self, model: int) -> list[int]:
        """Up to its last point of ours, in one request, so that values and scale factors belong together."""
        if model not in self._starts:
            return []
        count = max(point.span.stop for point in POINTS.values() if point.model == model)
        registers = await self._read(self._starts[model], count)
        if registers[0] != model:
            raise ValueError(f"it sends model {registers[0]} in place of {model}")
        return registers

    async def measure(self) -> tuple[complex, float]:
        """W + j var, and the state of charge in percent, which is NaN if it has none."""
        registers = await self._model(MEASUREMENTS)
        watts = models.decode("W", registers)
        var = models.decode("Var", registers)
        soc_percent = models.decode("SoC", await self._model(STORAGE))
        if math.isnan(watts):
            raise ValueError("it gives no value for W")
        if soc_percent > 100 + 1e-9:
            raise ValueError(f"it reads a state of charge of {soc_percent:g} %")
        return complex(watts, 0.0 if math.isnan(var) else var), soc_percent

    def has(self, control: str) -> bool:
        return -10 <= models.decode(f"{control}_SF", self._controls) <= 10

    async def read_back(self, name: str) -> float:
        self._controls = await self._model(CONTROLS)
        return models.decode(name, self._controls)

    async def write(self, values: Mapping[str, float]) -> None:
        """In the order given, with neighbours in one request. Rounding never takes a value past a rating."""
        runs: list[tuple[int, list[int]]] = []
        for name, value in values.items():
            words = models.encode(name, value, self._controls, toward_zero=True)
            if runs and runs[-1][0] + len(runs[-1][1]) == POINTS[name].offset:
                runs[-1][1].extend(words)
            else:
                runs.append((POINTS[name].offset, words))
        for offset, words in runs:
            answer = await self._modbus.write_registers(self._starts[CONTROLS] + offset, words, device_id=self._unit)
            if answer.isError():
                raise RefusedError(f"it refuses a write of {', '.join(values)}")
