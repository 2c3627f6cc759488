"""The ways in which SunSpec's models let a client set a power, each as the points that it takes."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from mosaik_adapters.hardware.sunspec.models import ABSOLUTE_MODES, POINTS

_MOST_WATTS = ("702.WMax", "702.WMaxRtg", "121.WMax", "120.WRtg")


@dataclass(frozen=True)
class Control:
    """Every field that holds text names a point."""

    value: str
    enable: str
    timer: str
    """The seconds after which the device drops the set-point."""
    remaining: str | None = None
    """What is left of them."""
    mode: Mapping[str, int] = field(default_factory=dict)
    """What must stand for `value` to be the point that counts."""
    percent_of: tuple[str, ...] = ()
    """Where the device states what 100 % is, the preferred point first. Empty for a value in watts or vars."""
    needs_base: bool = False
    """Whether the device must state that. If not, the scenario's rating stands in."""
    enabled: int = 1
    """The value of `enable` that switches the control on."""
    opposite: str | None = None
    """A limit in the other direction. At minus `value`, it leaves the device only that one power."""
    reverts_to: tuple[str, str] | None = None
    """What `value` and `enable` become when the timer runs out."""

    @property
    def model(self) -> int:
        return POINTS[self.value].model


def _of_704(name: str, value: str, mode: int | None) -> Control:
    return Control(
        value=value,
        enable=f"{name}Ena",
        timer=f"{name}RvrtTms",
        remaining=f"{name}RvrtRem",
        mode={} if mode is None else {f"{name}Mod": mode},
        percent_of=_MOST_WATTS if value.endswith("Pct") else (),
        reverts_to=(f"{value}Rvrt", f"{name}EnaRvrt"),
    )


_WATTS = _of_704("WSet", "WSet", ABSOLUTE_MODES["WSet"])
_PERCENT = _of_704("WSet", "WSetPct", 0)
_RATES = Control(
    value="124.OutWRte",
    enable="124.StorCtl_Mod",
    timer="124.InOutWRte_RvrtTms",
    percent_of=("124.WChaMax",),
    needs_base=True,
    enabled=0b11,
    opposite="124.InWRte",
)
_OLDER_LIMIT = Control("123.WMaxLimPct", "123.WMaxLim_Ena", "123.WMaxLimPct_RvrtTms", percent_of=_MOST_WATTS)

ACTIVE = {
    "battery": (_WATTS, _PERCENT, _RATES),
    "pv": (_WATTS, _of_704("WMaxLimPct", "WMaxLimPct", None), _PERCENT, _OLDER_LIMIT),
}
"""By the kind of device, in the order in which they are tried."""
REACTIVE = (
    _of_704("VarSet", "VarSet", ABSOLUTE_MODES["VarSet"]),
    _of_704("VarSet", "VarSetPct", 0),
    Control(
        "123.VArWMaxPct", "123.VArPct_Ena", "123.VArPct_RvrtTms", mode={"123.VArPct_Mod": 1}, percent_of=_MOST_WATTS
    ),
    Control(
        "123.VArMaxPct",
        "123.VArPct_Ena",
        "123.VArPct_RvrtTms",
        mode={"123.VArPct_Mod": 2},
        percent_of=("121.VArMaxQ1", "120.VArRtgQ1"),
        needs_base=True,
    ),
)
