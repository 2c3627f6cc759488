"""Where the points that we use lie in SunSpec's models, and how registers hold them.

From the SunSpec Device Information Model and DER Information Model specifications. Their powers are positive when the
device generates, which is the opposite of ours. Values here are in the specifications' signs and units.

A point of the models 1, 701, 704 and 713 goes by its own name, and any other as `model.name`, since names recur.
"""

import math
import struct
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
CAPACITY = 702
INTEGER_INVERTERS = (101, 102, 103)
FLOAT_INVERTERS = (111, 112, 113)
"""The older measurements, for one phase, split phase and three phases."""
NAMEPLATE = 120
BASIC_SETTINGS = 121
IMMEDIATE_CONTROLS = 123
BASIC_STORAGE = 124

# The number of registers, whether it has a sign, and the bits that stand for "not implemented".
_TYPES = {
    "uint16": (1, False, 0xFFFF),
    "enum16": (1, False, 0xFFFF),
    "bitfield16": (1, False, 0xFFFF),
    "float32": (2, True, 0x7FC0_0000),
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


def _numbered(model: int, *rows: tuple[str, int, str, str | None, bool]) -> dict[str, Point]:
    return {
        f"{model}.{name}": Point(model, offset, type, scale and f"{model}.{scale}", writable)
        for name, offset, type, scale, writable in rows
    }


def _scaled(model: int, name: str, offset: int, type: str, scale: str, at: int, writable: bool) -> dict[str, Point]:
    return _numbered(model, (name, offset, type, scale, writable), (scale, at, "sunssf", None, False))


_OLDER_VOLTAGES = ("PPVphAB", "PPVphBC", "PPVphCA", "PhVphA", "PhVphB", "PhVphC")
_PHASE_VOLTAGES = {"VL1L2": 46, "VL1": 47, "VL2L3": 69, "VL2": 70, "VL3L1": 92, "VL3": 93}


def _older_measurements() -> dict[str, Point]:
    points: dict[str, Point] = {}
    for model in INTEGER_INVERTERS:
        points |= _scaled(model, "W", 14, "int16", "W_SF", 15, False)
        points |= _scaled(model, "VAr", 20, "int16", "VAr_SF", 21, False)
        for offset, name in enumerate(_OLDER_VOLTAGES, 7):
            points |= _scaled(model, name, offset, "uint16", "V_SF", 13, False)
    for model in FLOAT_INVERTERS:
        points |= _numbered(model, ("W", 22, "float32", None, False), ("VAr", 28, "float32", None, False))
        for number, name in enumerate(_OLDER_VOLTAGES):
            points |= _numbered(model, (name, 10 + 2 * number, "float32", None, False))
    return points


POINTS = {
    "DA": Point(COMMON, 66, "uint16"),
    **{name: Point(MEASUREMENTS, at, "enum16") for at, name in enumerate(("ACType", "St", "InvSt", "ConnSt"), 2)},
    **{name: Point(MEASUREMENTS, at, "int16", f"{name}_SF") for at, name in enumerate(("W", "VA", "Var", "PF"), 10)},
    "LLV": Point(MEASUREMENTS, 15, "uint16", "V_SF"),
    "LNV": Point(MEASUREMENTS, 16, "uint16", "V_SF"),
    **{name: Point(MEASUREMENTS, at, "uint16", "V_SF") for name, at in _PHASE_VOLTAGES.items()},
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
    **_scaled(CAPACITY, "WMaxRtg", 2, "uint16", "W_SF", 45, False),
    **_scaled(CAPACITY, "WMax", 26, "uint16", "W_SF", 45, True),
    **_older_measurements(),
    **_scaled(NAMEPLATE, "WRtg", 3, "uint16", "WRtg_SF", 4, False),
    **_scaled(NAMEPLATE, "VArRtgQ1", 7, "int16", "VArRtg_SF", 11, False),
    **_scaled(BASIC_SETTINGS, "WMax", 2, "uint16", "WMax_SF", 22, True),
    **_scaled(BASIC_SETTINGS, "VArMaxQ1", 8, "int16", "VArMax_SF", 27, True),
    **_scaled(IMMEDIATE_CONTROLS, "WMaxLimPct", 5, "uint16", "WMaxLimPct_SF", 23, True),
    **_scaled(IMMEDIATE_CONTROLS, "VArWMaxPct", 15, "int16", "VArPct_SF", 25, True),
    **_scaled(IMMEDIATE_CONTROLS, "VArMaxPct", 16, "int16", "VArPct_SF", 25, True),
    **_numbered(
        IMMEDIATE_CONTROLS,
        ("WMaxLimPct_RvrtTms", 7, "uint16", None, True),
        ("WMaxLim_Ena", 9, "enum16", None, True),
        ("VArPct_RvrtTms", 19, "uint16", None, True),
        ("VArPct_Mod", 21, "enum16", None, True),
        ("VArPct_Ena", 22, "enum16", None, True),
    ),
    **_scaled(BASIC_STORAGE, "WChaMax", 2, "uint16", "WChaMax_SF", 18, True),
    **_scaled(BASIC_STORAGE, "ChaState", 8, "uint16", "ChaState_SF", 22, False),
    **_scaled(BASIC_STORAGE, "OutWRte", 12, "int16", "InOutWRte_SF", 25, True),
    **_scaled(BASIC_STORAGE, "InWRte", 13, "int16", "InOutWRte_SF", 25, True),
    **_numbered(
        BASIC_STORAGE, ("StorCtl_Mod", 5, "bitfield16", None, True), ("InOutWRte_RvrtTms", 15, "uint16", None, True)
    ),
}
TEXTS = {"Mn": (2, 16), "Md": (18, 16), "Vr": (42, 8), "SN": (50, 16)}
"""The offsets and sizes of model 1's strings."""
ABSOLUTE_MODES = {"WSet": 1, "VarSet": 4}
"""The values of `WSetMod` and `VarSetMod` that mean watts and vars."""

POWERS = {
    MEASUREMENTS: ("W", "Var"),
    **{model: (f"{model}.W", f"{model}.VAr") for model in (*INTEGER_INVERTERS, *FLOAT_INVERTERS)},
}
"""The active and the reactive power by model, the preferred one first."""
VOLTAGES: dict[int, tuple[Sequence[str], Sequence[str]]] = {
    MEASUREMENTS: (("VL1", "VL2", "VL3", "LNV"), ("VL1L2", "VL2L3", "VL3L1", "LLV")),
    **{
        model: (
            [*(f"{model}.{name}" for name in _OLDER_VOLTAGES[3:]), ""],
            [*(f"{model}.{name}" for name in _OLDER_VOLTAGES[:3]), ""],
        )
        for model in (*INTEGER_INVERTERS, *FLOAT_INVERTERS)
    },
}
"""By model, to neutral and then line to line: the points of the three phases, and that of their mean or none."""
CHARGES = ("SoC", "124.ChaState")
"""The state of charge in percent."""

_SIZES = {COMMON: 68, MEASUREMENTS: 155, CONTROLS: 67, STORAGE: 9, CAPACITY: 52}
_SIZES |= dict.fromkeys(INTEGER_INVERTERS, 52) | dict.fromkeys(FLOAT_INVERTERS, 62)
_SIZES |= {NAMEPLATE: 28, BASIC_SETTINGS: 32, IMMEDIATE_CONTROLS: 26, BASIC_STORAGE: 26}
# "Not implemented" is 0xFFFF in most registers. These are the signed ones and pads, then the strings and counters.
_SIGNED = {
    COMMON: [67],
    MEASUREMENTS: [*range(10, 15), *range(35, 46), *range(64, 69), *range(87, 92), *range(113, 123)],
    CONTROLS: [24, 26, 28, 29, 38, 40, 42, 43, *range(53, 59)],
    STORAGE: [7, 8],
    CAPACITY: [*range(45, 52)],
    **{model: [6, 13, 14, 15, *range(17, 24), 26, 28, *range(30, 38)] for model in INTEGER_INVERTERS},
    NAMEPLATE: [4, *range(6, 12), *range(13, 19), 20, 22, 24, 26, 27],
    BASIC_SETTINGS: [4, *range(8, 12), *range(13, 17), *range(22, 32)],
    IMMEDIATE_CONTROLS: [10, 15, 16, 17, 23, 24, 25],
    BASIC_STORAGE: [12, 13, *range(18, 26)],
}
_ZERO: dict[int, Sequence[int]] = {COMMON: range(2, 66), MEASUREMENTS: range(123, 155), CONTROLS: (25, 27, 39, 41)}
_ZERO |= dict.fromkeys(INTEGER_INVERTERS, (24, 25))


def blank(model: int) -> list[int]:
    """A model's registers with its header, and no point implemented."""
    registers = [model, _SIZES[model] - 2] + [0xFFFF] * (_SIZES[model] - 2)
    for at in _SIGNED.get(model, ()):
        registers[at] = 0x8000
    for at in _ZERO.get(model, ()):
        registers[at] = 0
    if model in FLOAT_INVERTERS:
        registers[2:48] = [0x7FC0, 0] * 23
    return registers


def decode(name: str, registers: Sequence[int]) -> float:
    """A point's value from its model's registers. NaN if it is not implemented, or its scale factor is no such."""
    point = POINTS[name]
    size, signed, missing = _TYPES[point.type]
    data = b"".join(word.to_bytes(2) for word in registers[point.span])
    if len(data) < 2 * size or int.from_bytes(data) == missing:
        return math.nan
    if point.type == "float32":
        return float(struct.unpack(">f", data)[0])
    exponent = decode(point.scale, registers) if point.scale else 0
    return int.from_bytes(data, signed=signed) * 10.0**exponent if -10 <= exponent <= 10 else math.nan


def encode(name: str, value: float, registers: Sequence[int], toward_zero: bool = False) -> list[int]:
    """A point's registers under the scale factor in `registers`. A value beyond its type is held at the edge."""
    point = POINTS[name]
    size, signed, missing = _TYPES[point.type]
    if math.isnan(raw := value / 10.0 ** (decode(point.scale, registers) if point.scale else 0)):
        data = missing.to_bytes(2 * size)
    elif point.type == "float32":
        data = struct.pack(">f", raw)
    else:
        whole = math.trunc(round(raw, 6)) if toward_zero else round(raw)
        data = min(max(whole, 1 - missing if signed else 0), missing - 1).to_bytes(2 * size, signed=signed)
    return [int.from_bytes(data[at : at + 2]) for at in range(0, len(data), 2)]


def finest_scale(largest: float, most: int = 32_767) -> int:
    """The scale factor with the most resolution at which `largest` still fits."""
    return min(max(math.ceil(math.log10(max(largest, 1.0) / most)), -3), 10)
