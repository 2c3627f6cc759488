"""The values that cross the wire: what each one is, where in the grid, and where in a register map or a sample."""

import math
import re
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from grid_models.arrays import Ints
from grid_models.errors import InputError, Problems
from grid_models.grids import Grid
from grid_models.phases import NAMES
from mosaik_adapters.api.places import Places
from mosaik_adapters.hardware.plant.settings import POWERS, VOLTAGES, PlantTable, SignalTable

STRUCT_CODES = {"int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "float32": "f", "float64": "d"}
MOST_VALUES = 2000
"""Of a sample, so that it fits a datagram in every format."""
_POSSIBLE = {"vm_pu": (0.0, 2.0), "soc": (0.0, 1.0), "loading_percent": (0.0, 1e4)}


@dataclass(frozen=True)
class PlantSignal:
    key: str
    """The table that it comes from."""
    quantity: str
    """A voltage is always `vm_pu`."""
    position: int = -1
    """Among the network's terminals, or its branches."""
    bus: int | None = None
    phases: str = ""
    branch: tuple[str, int] | None = None
    device: str | None = None
    scale: float = 1.0
    address: int = 0
    type: str = "float32"
    word_order: str = "big"
    registers: str = "holding"

    def __str__(self) -> str:
        if self.bus is not None:
            return f"{self.quantity} at bus {self.bus}{f' on {self.phases}' * bool(self.phases)}"
        owner = self.device or (self.branch and " ".join(map(str, self.branch)))
        return f"{self.quantity} of {owner}" if owner else self.quantity

    @property
    def words(self) -> int:
        """The number of its registers."""
        return struct.calcsize(f">{STRUCT_CODES[self.type]}") // 2

    @property
    def modulus(self) -> int:
        """Where it wraps around as a counter. A float32 holds no more whole numbers than this."""
        return 2**24 if self.type == "float32" else 2 ** min(16 * self.words, 32)

    @property
    def raw_range(self) -> tuple[float, float]:
        limits = np.finfo(self.type) if self.type.startswith("float") else np.iinfo(self.type)
        return float(limits.min), float(limits.max)

    def fits(self, value: float) -> bool:
        least, most = self.raw_range
        return self.quantity == "counter" or least - 0.5 < value / self.scale < most + 0.5

    def raw(self, value: float) -> float:
        """What goes on the wire, as an `int` for the whole types. A value beyond the type is held at its edge."""
        least, most = self.raw_range
        if self.quantity == "counter":
            value %= self.modulus
            value -= self.modulus * (value > most)
        raw = float(np.clip(value / self.scale, least, most)) + 0.0
        if self.type.startswith("float"):
            return raw
        return 0 if math.isnan(raw) else round(raw)

    def is_possible(self, value: float) -> bool:
        least, most = _POSSIBLE.get(self.quantity, (-1e15, 1e15))
        return least <= value <= most


def limited_terminals(grid: Grid, terminal: int) -> Ints:
    """The terminals of the limited voltages that `terminal` spans, in the order of their phases."""
    if (terminals := grid.network().terminals) is None:
        return np.array([terminal])
    pairs = terminals.lookup[terminals.bus[terminal]]
    own = pairs[[1, 2, 4]] if (pairs[[1, 2, 4]] >= 0).any() else pairs[[3, 6, 5]]
    own = own[own >= 0]
    spanned = own[terminals.phases[own] & ~terminals.phases[terminal] == 0]
    return spanned if len(spanned) else own


def phases_at(grid: Grid, terminal: int) -> str:
    terminals = grid.network().terminals
    return "" if terminals is None else NAMES[terminals.phases[terminal]]


def base_v(grid: Grid, bus: int, line_to_line: bool) -> float:
    """The voltage that is 1 pu."""
    return 1e3 * float(grid.net.bus.vn_kv.at[bus]) / (1.0 if line_to_line else math.sqrt(3))


def place_signals(plant: PlantTable, grid: Grid) -> tuple[list[PlantSignal], list[PlantSignal]]:
    """The measurements and the set-points, or one `InputError` with every fault."""
    problems = Problems()
    places = Places(grid)
    modbus = plant.protocol == "modbus"
    found: dict[str, list[PlantSignal]] = {"measurement": [], "set_point": []}
    for side, signals in found.items():
        address = 0
        for number, table in enumerate(getattr(plant, side), 1):
            key = f"plant.{side}[{number}]"
            address = address if table.address is None else table.address
            wire = PlantSignal(
                key,
                table.quantity,
                device=table.device,
                scale=table.scale,
                type=table.type,
                word_order=table.word_order or plant.word_order,
                registers=getattr(table, "registers", "holding"),
            )
            with problems.collect(f"{key}: "):
                for signal in _placed(wire, table, places, measured=side == "measurement"):
                    signals.append(replace(signal, address=address))
                    address += signal.words if modbus else 1
            if address > (most := 65_536 if modbus else MOST_VALUES):
                problems.add(f"{key}: it goes past the last address, {most - 1}. Lower its address.")
    problems.raise_any()
    measurements, set_points = found.values()
    for signals in ([*measurements, *set_points],) if modbus else (measurements, set_points):
        _check_addresses(signals, modbus, problems)
    for signals in (measurements, set_points):
        check_distinct(signals, problems)
    problems.raise_any()
    return measurements, set_points


def _placed(wire: PlantSignal, table: SignalTable, places: Places, measured: bool) -> Iterator[PlantSignal]:
    grid = places.grid
    for text in getattr(table, "branch", None) or ():
        if not (named := re.fullmatch(r"\s*(\w+?)[ :_-]\s*(-?\d{1,18})\s*", text.lower())):
            raise InputError(f'\'{text[:60]}\' names no branch. Write it as "trafo 0" or "line 3".')
        branch = named[1], int(named[2])
        yield replace(wire, branch=branch, position=places.of_branch(*branch))
    for bus in table.bus or ():
        for phases in table.phases or [""]:
            if phases and not grid.unbalanced:
                raise InputError("the grid is balanced. Remove phases, or set grid.unbalanced = true.")
            place = places.of_bus((bus, phases))
            if not grid.network().supplied[place.position]:
                raise InputError(f"bus {place.bus} is not supplied in the grid. Name another.")
            signal = replace(wire, bus=place.bus, position=place.position)
            signal = replace(signal, phases=phases and phases_at(grid, place.position))
            if table.quantity in VOLTAGES:
                signal = _as_voltage(signal, grid)
            elif measured:
                _check_power(signal, grid)
            yield signal
    if table.bus is None and getattr(table, "branch", None) is None:
        yield wire


def _as_voltage(signal: PlantSignal, grid: Grid) -> PlantSignal:
    assert signal.bus is not None
    if limited_terminals(grid, signal.position).tolist() != [signal.position]:
        whole = Places(grid).of_bus(signal.bus).position
        choices = [phases_at(grid, terminal) for terminal in limited_terminals(grid, whole)]
        raise InputError(f"at bus {signal.bus}, the limits are on {', '.join(choices)}. Give phases from those.")
    phases = phases_at(grid, signal.position)
    if signal.quantity == "vm_pu":
        return replace(signal, phases=phases)
    line_to_line = signal.quantity == "vm_ll_v"
    if phases and line_to_line != (len(phases) == 2):
        raise InputError(f"on {phases}, the voltage is {'vm_ln_v' if line_to_line else 'vm_ll_v'}. Change quantity.")
    return replace(signal, quantity="vm_pu", phases=phases, scale=signal.scale / base_v(grid, signal.bus, line_to_line))


def _check_power(signal: PlantSignal, grid: Grid) -> None:
    if signal.bus in grid.net.ext_grid["bus"].tolist():
        raise InputError(f'bus {signal.bus} has the external grid. For what flows in, write quantity = "import_kw".')
    if len(signal.phases) > 1:
        raise InputError("a meter reads the power of each phase. Give a, b and c, or no phases for their sum.")


def _check_addresses(signals: Sequence[PlantSignal], modbus: bool, problems: Problems) -> None:
    taken: dict[tuple[str, int], PlantSignal] = {}
    for signal in signals:
        for address in range(signal.address, signal.address + (signal.words if modbus else 1)):
            if (other := taken.setdefault((signal.registers, address), signal)) is not signal:
                problems.add(f"{signal.key}: address {address} is also that of {other}. Give it another address.")
                break


def check_distinct(signals: Sequence[PlantSignal], problems: Problems) -> None:
    """No two may stand for the same value."""
    seen: dict[str, PlantSignal] = {}
    for signal in signals:
        if (other := seen.setdefault(str(signal), signal)) is not signal:
            problems.add(f"{signal.key}: {signal} is in {other.key} too. Keep one.")


def is_bus_power(signal: PlantSignal) -> bool:
    return signal.quantity in POWERS and signal.bus is not None
