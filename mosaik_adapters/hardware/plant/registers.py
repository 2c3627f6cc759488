"""Signals as a Modbus register map."""

import struct
from collections.abc import Mapping, Sequence

from mosaik_adapters.hardware.plant.signals import STRUCT_CODES, PlantSignal

MOST_REGISTERS = 123
"""What one request can write. It can read two more."""


def to_words(signal: PlantSignal, value: float) -> list[int]:
    """The registers that hold `value`, which is in the quantity's unit."""
    words = list(struct.unpack(f">{signal.words}H", struct.pack(f">{STRUCT_CODES[signal.type]}", signal.raw(value))))
    return words if signal.word_order == "big" else words[::-1]


def from_words(signal: PlantSignal, registers: Mapping[tuple[str, int], int]) -> float:
    """The number on the wire, before scaling. `registers` are by their kind and address."""
    words = [registers[signal.registers, signal.address + offset] for offset in range(signal.words)]
    data = struct.pack(f">{signal.words}H", *(words if signal.word_order == "big" else words[::-1]))
    return float(struct.unpack(f">{STRUCT_CODES[signal.type]}", data)[0])


def requests_for(signals: Sequence[PlantSignal]) -> list[list[PlantSignal]]:
    """Neighbours share a request. None spans a gap, which many devices refuse, and none cuts a value in two."""
    runs: list[list[PlantSignal]] = []
    for signal in sorted(signals, key=lambda signal: (signal.registers, signal.address)):
        last = runs[-1][-1] if runs else None
        follows = last is not None and (last.registers, last.address + last.words) == (signal.registers, signal.address)
        if not follows or signal.address + signal.words - runs[-1][0].address > MOST_REGISTERS:
            runs.append([])
        runs[-1].append(signal)
    return runs
