"""Where the points that we use lie in SunSpec's models 1, 701, 704 and 713, and how registers hold them.

From the SunSpec Device Information Model and DER Information Model specifications. Their powers are positive when the
device generates, which is the opposite of ours. Values here are in the specifications' signs and units.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

BASES = (40_000, 50_000, 0)
MARKER = [0x5375, 0x6E53]
"""The letters SunS."""
END = 0xFFFF
COMMON = 1
MEASUREMENTS = 701
CONTROLS = 704
STORAGE = 713

# The number of registers, whether it has a sign, and the bits that stand for "not implemented".
_TYPES = {
    "uint16": (1, False, 0xFFFF),
    "enum16": (1, False, 0xFFFF),
    "int16": (1, True, 0x8000),
    "sunssf": (1, True, 0x8000),
    "uint32": (2, False, 0xFFFF_FFFF),
    "int32": (2, True, 0x8000_0000),
    "uint64": (4, False, 0xFFFF_FFFF_FFFF_FFFF),
}


@dataclass(frozen=True)
class Point:
    model: int
    offset: int
    """From the model's ID register."""
    type: str
    scale: str | None = None
    """The point that holds its power of ten."""
    writable: bool = False

    @property
    def size(self) -> int:
        return _TYPES[self.type][0]

    @property
    def span(self) -> slice:
        return slice(self.offset, self.offset + self.size)


def _control(name: str, offsets: Sequence[int], type: str) -> dict[str, Point]:
    enable, value, revert, enable_revert, seconds, remaining, scale = offsets
    return {
        f"{name}Ena": Point(CONTROLS, enable, "enum16", writable=True),
        name: Point(CONTROLS, value, type, f"{name}_SF", writable=True),
        f"{name}Rvrt": Point(CONTROLS, revert, type, f"{name}_SF", writable=True),
        f"{name}EnaRvrt": Point(CONTROLS, enable_revert, "enum16", writable=True),
        f"{name}RvrtTms": Point(CONTROLS, seconds, "uint32", writable=True),
        f"{name}RvrtRem": Point(CONTROLS, remaining, "uint32"),
        f"{name}_SF": Point(CONTROLS, scale, "sunssf"),
    }


def _in_percent(name: str, offsets: Sequence[int]) -> dict[str, Point]:
    mode, value, revert, scale = offsets
    return {
        f"{name}Mod": Point(CONTROLS, mode, "enum16", writable=True),
        f"{name}Pct": Point(CONTROLS, value, "int16", f"{name}Pct_SF", writable=True),
        f"{name}PctRvrt": Point(CONTROLS, revert, "int16", f"{name}Pct_SF", writable=True),
        f"{name}Pct_SF": Point(CONTROLS, scale, "sunssf"),
    }


POINTS = {
    "DA": Point(COMMON, 66, "uint16"),
    **{name: Point(MEASUREMENTS, at, "enum16") for at, name in enumerate(("ACType", "St", "InvSt", "ConnSt"), 2)},
    **{name: Point(MEASUREMENTS, at, "int16", f"{name}_SF") for at, name in enumerate(("W", "VA", "Var", "PF"), 10)},
    "LLV": Point(MEASUREMENTS, 15, "uint16", "V_SF"),
    "LNV": Point(MEASUREMENTS, 16, "uint16", "V_SF"),
    "TotWhInj": Point(MEASUREMENTS, 19, "uint64", "TotWh_SF"),
    "TotWhAbs": Point(MEASUREMENTS, 23, "uint64", "TotWh_SF"),
    "V_SF": Point(MEASUREMENTS, 114, "sunssf"),
    **{
        f"{name}_SF": Point(MEASUREMENTS, at, "sunssf")
        for at, name in enumerate(("W", "PF", "VA", "Var", "TotWh"), 116)
    },
    **_control("WMaxLimPct", (14, 15, 16, 17, 18, 20, 54), "uint16"),
    **_control("WSet", (22, 24, 26, 30, 31, 33, 55), "int32"),
    **_in_percent("WSet", (23, 28, 29, 56)),
    **_control("VarSet", (35, 38, 40, 44, 45, 47, 57), "int32"),
    **_in_percent("VarSet", (36, 42, 43, 58)),
    "WHRtg": Point(STORAGE, 2, "uint16", "WH_SF"),
    "WHAvail": Point(STORAGE, 3, "uint16", "WH_SF"),
    "SoC": Point(STORAGE, 4, "uint16", "Pct_SF"),
    "SoH": Point(STORAGE, 5, "uint16", "Pct_SF"),
    "Sta": Point(STORAGE, 6, "enum16"),
    "WH_SF": Point(STORAGE, 7, "sunssf"),
    "Pct_SF": Point(STORAGE, 8, "sunssf"),
}
TEXTS = {"Mn": (2, 16), "Md": (18, 16), "Vr": (42, 8), "SN": (50, 16)}
"""The offsets and sizes of model 1's strings."""
ABSOLUTE_MODES = {"WSet": 1, "VarSet": 4}
"""The values of `WSetMod` and `VarSetMod` that mean watts and vars."""

_SIZES = {COMMON: 68, MEASUREMENTS: 155, CONTROLS: 67, STORAGE: 9}
# "Not implemented" is 0xFFFF in most registers. These are the signed ones and the pad, and then the strings.
_SIGNED = {
    COMMON: [67],
    MEASUREMENTS: [*range(10, 15), *range(35, 46), *range(64, 69), *range(87, 92), *range(113, 123)],
    CONTROLS: [24, 26, 28, 29, 38, 40, 42, 43, *range(53, 59)],
    STORAGE: [7, 8],
}
_ZERO = {COMMON: range(2, 66), MEASUREMENTS: range(123, 155), CONTROLS: (25, 27, 39, 41), STORAGE: ()}


def blank(model: int) -> list[int]:
    """A model's registers with its header, and no point implemented."""
    body = (0x8000 if at in _SIGNED[model] else 0 if at in _ZERO[model] else 0xFFFF for at in range(2, _SIZES[model]))
    return [model, _SIZES[model] - 2, *body]


def decode(name: str, registers: Sequence[int]) -> float:
    """A point's value from its model's registers. NaN if it is not implemented, or its scale factor is no such."""
    point = POINTS[name]
    size, signed, missing = _TYPES[point.type]
    data = b"".join(word.to_bytes(2) for word in registers[point.span])
    if len(data) < 2 * size or int.from_bytes(data) == missing:
        return math.nan
    exponent = decode(point.scale, registers) if point.scale else 0
    return int.from_bytes(data, signed=signed) * 10.0**exponent if -10 <= exponent <= 10 else math.nan


def encode(name: str, value: float, registers: Sequence[int], toward_zero: bool = False) -> list[int]:
    """A point's registers under the scale factor in `registers`. A value beyond its type is held at the edge."""
    point = POINTS[name]
    size, signed, missing = _TYPES[point.type]
    if math.isnan(raw := value / 10.0 ** (decode(point.scale, registers) if point.scale else 0)):
        data = missing.to_bytes(2 * size)
    else:
        whole = math.trunc(round(raw, 6)) if toward_zero else round(raw)
        data = min(max(whole, 1 - missing if signed else 0), missing - 1).to_bytes(2 * size, signed=signed)
    return [int.from_bytes(data[at : at + 2]) for at in range(0, len(data), 2)]


def finest_scale(largest: float, most: int = 32_767) -> int:
    """The scale factor with the most resolution at which `largest` still fits."""
    return min(max(math.ceil(math.log10(max(largest, 1.0) / most)), -3), 10)
