"""One connection to a SunSpec device: its models, its readings and its controls."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from statistics import fmean

from pymodbus.exceptions import ModbusException

from mosaik_adapters.addresses import Endpoint
from mosaik_adapters.hardware.modbus import ModbusClient, RefusedError
from mosaik_adapters.hardware.sunspec import models
from mosaik_adapters.hardware.sunspec.models import POINTS

MOST_MODELS = 200


class UnfitError(ValueError):
    """The device answers, and lacks something that we need."""


class Client(ModbusClient):
    """Values are in SunSpec's signs and units. After any fault but a refusal, it must `connect` again."""

    def __init__(self, address: Endpoint, unit: int, answer_s: float) -> None:
        super().__init__(address, unit, answer_s)
        self._bases: Sequence[int] = models.BASES
        self._spans: dict[int, range] = {}
        self._registers: dict[int, list[int]] = {}

    async def connect(self) -> None:
        """Find the device's models."""
        self._spans = {}
        self._registers = {}
        address = await self._find_marker() + len(models.MARKER)
        for _ in range(MOST_MODELS):
            try:
                model, length = await self.read_registers(address, 2)
            except RefusedError:  # Some devices end their map without the end model.
                break
            if model in (models.END, 0):
                break
            self._spans.setdefault(model, range(address, address + 2 + length))
            address += 2 + length
        if not self._spans.keys() & models.POWERS:
            raise UnfitError(
                f"it has the models {sorted(self._spans)}, and none of 701, 101 to 103 and 111 to 113. Check its unit"
            )

    async def _find_marker(self) -> int:
        """Asked for an address that they lack, some devices refuse, some stay silent and some hang up."""
        silence = None
        for base in self._bases:
            await self.dial()
            try:
                if await self.read_registers(base, len(models.MARKER)) == models.MARKER:
                    self._bases = [base]
                    return base
            except RefusedError:
                continue
            except ModbusException as error:
                silence = error
                self.close()
        raise silence or ValueError(f"unit {self._unit} shows no SunSpec map")

    async def refresh(self, model: int) -> None:
        """Read a model up to our last point, in one request, so that values and scale factors belong together."""
        if (span := self._spans.get(model)) is None:
            return
        count = max(point.span.stop for point in POINTS.values() if point.model == model)
        registers = await self.read_registers(span.start, min(count, len(span)))
        if registers[0] != model:
            raise ValueError(f"it sends model {registers[0]} in place of {model}")
        self._registers[model] = registers

    def value(self, name: str) -> float:
        """As of the last `refresh` of its model. NaN if the device lacks it."""
        return models.decode(name, self._registers.get(POINTS[name].model, ()))

    async def first_of(self, names: Sequence[str]) -> float:
        """A fresh value of the first of these points that the device has, or NaN."""
        for name in names:
            await self.refresh(POINTS[name].model)
            if not math.isnan(value := self.value(name)):
                return value
        return math.nan

    async def rating(self, names: Sequence[str]) -> float | None:
        """The first of these points that the device lets us read and that is above zero."""
        for name in names:
            with suppress(RefusedError):
                if (value := await self.first_of([name])) > 0:
                    return value
        return None

    async def measure(self) -> tuple[complex, float]:
        """W + j var, and the state of charge in percent, which is NaN if it has none."""
        active, reactive = next(names for model, names in models.POWERS.items() if model in self._spans)
        watts = await self.first_of([active])
        var = self.value(reactive)
        soc_percent = await self.first_of(models.CHARGES)
        if math.isnan(watts):
            raise ValueError("it gives no value for W")
        if soc_percent > 100 + 1e-9:
            raise ValueError(f"it reads a state of charge of {soc_percent:g} %")
        return complex(watts, 0.0 if math.isnan(var) else var), soc_percent

    def voltages(self, line_to_line: bool) -> tuple[list[float], float]:
        """In V, as of the last `measure`: that of each of its three phases, and their mean. NaN where it gives none."""
        *phases, mean = next(names for model, names in models.VOLTAGES.items() if model in self._spans)[line_to_line]
        # Some devices fill the phases that they lack with zeros.
        volts = [self.value(name) or math.nan for name in phases if name]
        given = [value for value in volts if not math.isnan(value)]
        return volts, fmean(given) if given else self.value(mean) if mean else math.nan

    def stored(self, name: str, value: float) -> float:
        """What `write` makes of a value. Rounding never takes it past a rating."""
        registers = self._registers[POINTS[name].model].copy()
        registers[POINTS[name].span] = models.encode(name, value, registers, toward_zero=True)
        return models.decode(name, registers)

    async def write(self, values: Mapping[str, float]) -> None:
        """In the order given, with neighbours in one request, under the scale factors of the last `refresh`."""
        runs: list[tuple[int, list[int], list[str]]] = []
        for name, value in values.items():
            point = POINTS[name]
            if point.model not in self._registers or math.isnan(self.stored(name, value)):
                raise RefusedError(f"it shows no valid scale factor for {name}")
            words = models.encode(name, value, self._registers[point.model], toward_zero=True)
            address = self._spans[point.model].start + point.offset
            if not runs or runs[-1][0] + len(runs[-1][1]) != address:
                runs.append((address, [], []))
            runs[-1][1].extend(words)
            runs[-1][2].append(f"{name} = {value:g}")
        for address, words, texts in runs:
            await self.write_registers(address, words, ", ".join(texts))
