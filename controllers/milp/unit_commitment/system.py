"""The data of a unit commitment problem, in MW."""

from collections.abc import Sequence
from dataclasses import dataclass

from controllers.milp.generator import Generator
from grid_models.arrays import Floats
from grid_models.power_flow.dc import DcNetwork

RESERVES = ("spinning", "non_spinning", "operating")


@dataclass(frozen=True, eq=False)
class GeneratingUnit:
    name: str
    generator: Generator
    node: int = 0

    @property
    def capacity_mw(self) -> float:
        return self.generator.most

    size_mw = capacity_mw


@dataclass(frozen=True, eq=False)
class Source:
    """Output that needs no commitment, such as a renewable's or an import. Arrays are `(slots,)`."""

    name: str
    low_mw: Floats
    high_mw: Floats
    node: int = 0
    cost: Floats | float = 0.0
    """Of one MW for one slot."""
    spare: bool = False
    """Whether it is a last resort, which says nothing of the usual prices and powers."""

    @property
    def capacity_mw(self) -> float:
        return float(max(self.high_mw.max(), -self.low_mw.min()))

    @property
    def size_mw(self) -> float:
        return 0.0 if self.spare else self.capacity_mw


@dataclass(frozen=True, eq=False)
class Rules:
    """What every unit's model depends on."""

    reserve_mw: Floats
    """`(3, slots)`: what is required of each of `RESERVES`."""
    slot_h: float = 1.0
    ten_minutes: bool = True
    """Whether reserves are the thesis's, (90) to (94). If not, there is only PGLib-UC's, within the slot's ramp."""

    @property
    def slots(self) -> int:
        return self.reserve_mw.shape[1]

    @property
    def required(self) -> dict[str, Floats]:
        return {name: need for name, need in zip(RESERVES, self.reserve_mw, strict=True) if need.any()}


@dataclass(frozen=True, eq=False)
class System:
    units: Sequence[GeneratingUnit]
    demand_mw: Floats
    """`(nodes, slots)`. Without a network the nodes only tell regions apart, and one will do."""
    rules: Rules
    sources: Sequence[Source] = ()
    network: DcNetwork | None = None
    bus_node: dict[int, int] | None = None
    """The node of each bus label."""

    @property
    def plants(self) -> list[GeneratingUnit | Source]:
        return [*self.units, *self.sources]
