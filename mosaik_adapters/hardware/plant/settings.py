"""The tables `[plant]`, `[[plant.measurement]]` and `[[plant.set_point]]`."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictInt, StrictStr, field_validator, model_validator

from grid_models.tables.table import Lowered, Number, Table, Text, Whole
from mosaik_adapters.addresses import Address

ValueType = Literal["int16", "uint16", "int32", "uint32", "float32", "float64"]
WordOrder = Literal["big", "little"]
SampleFormat = Literal["villas.human", "villas.binary", "protobuf"]

VOLTAGES = ("vm_pu", "vm_ln_v", "vm_ll_v")
POWERS = ("p_kw", "q_kvar")
_PLACES = {
    **dict.fromkeys(VOLTAGES, ("bus",)),
    **dict.fromkeys(POWERS, ("bus", "device")),
    "loading_percent": ("branch",),
    "soc": ("device",),
}
"""The keys that can say where a quantity is. Those that are not listed belong to the whole plant."""
_ONLY_FOR = {"modbus": ("unit", "word_order"), "villas": ("listen", "format", "same_clock")}

_OneOrMore = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])


class SignalTable(Table):
    """With several places it stands for as many signals, at addresses that follow each other."""

    quantity: str
    bus: Annotated[list[StrictInt | StrictStr], _OneOrMore, Field(min_length=1)] | None = None
    phases: Annotated[list[str], _OneOrMore, Field(min_length=1)] | None = None
    device: Text | None = None
    address: Annotated[Whole, Field(ge=0, le=65_535)] | None = None
    """A register, or a position in a sample, from 0. By default the one after the table before."""
    type: Annotated[ValueType, Lowered] = "float32"
    word_order: Annotated[WordOrder, Lowered] | None = None
    scale: Number = 1.0
    """What a 1 on the wire is, in the quantity's unit."""

    @field_validator("bus", mode="before")
    @classmethod
    def _labels_or_names(cls, given: Any) -> Any:
        buses = given if isinstance(given, list | tuple) else [given]
        if given is not None and not all(type(bus) in (int, str) for bus in buses):
            raise ValueError('it must be a label or a name of a bus, or a list such as [3, "Bus 40"]')
        return given

    @model_validator(mode="after")
    def _has_its_place(self) -> Self:
        given = [key for key in ("bus", "branch", "device") if getattr(self, key, None) is not None]
        wanted = _PLACES.get(self.quantity, ())
        if spare := [key for key in given if key not in wanted]:
            raise ValueError(f"{self.quantity} takes no {spare[0]}. Remove it")
        if wanted and len(given) != 1:
            raise ValueError(f"{self.quantity} needs {'either ' * (len(wanted) > 1)}{' or '.join(wanted)}")
        if self.phases is not None and self.bus is None:
            raise ValueError("phases belong to a bus. Remove them")
        if abs(self.scale) < 1e-12:
            raise ValueError("scale must not be 0. It is what a 1 on the wire stands for")
        if self.scale != 1 and self.quantity in ("counter", "enable"):
            raise ValueError(f"{self.quantity} takes no scale. Remove it")
        return self


class MeasurementTable(SignalTable):
    quantity: Annotated[
        Literal["vm_pu", "vm_ln_v", "vm_ll_v", "p_kw", "q_kvar", "loading_percent", "import_kw", "soc", "counter"],
        Lowered,
    ]
    branch: Annotated[list[Text], _OneOrMore, Field(min_length=1)] | None = None
    registers: Annotated[Literal["holding", "input"], Lowered] = "holding"


class SetPointTable(SignalTable):
    quantity: Annotated[Literal["p_kw", "q_kvar", "counter", "enable"], Lowered]


class PlantTable(Table):
    protocol: Annotated[Literal["modbus", "villas"], Lowered]
    connect: Address | None = None
    """The Modbus server, or where samples of set-points go."""
    listen: Address | None = None
    """Where samples of measurements arrive."""
    unit: Annotated[Whole, Field(ge=0, le=255)] = 1
    word_order: Annotated[WordOrder, Lowered] = "big"
    format: Annotated[SampleFormat, Lowered] = "villas.human"
    same_clock: bool = False
    """Whether the plant's time stamps are by a clock that is synchronised with ours."""
    forward: bool = False
    """Whether the power of SunSpec and OCPP devices is sent to the plant. If not, they are wired into it."""
    measurement: Annotated[list[MeasurementTable], _OneOrMore, Field(min_length=1)]
    set_point: Annotated[list[SetPointTable], _OneOrMore] = Field(default_factory=list)

    @model_validator(mode="after")
    def _fits_its_protocol(self) -> Self:
        other = "villas" if self.protocol == "modbus" else "modbus"
        for key in _ONLY_FOR[other]:
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f'{key} is for protocol = "{other}". Remove it')
        if self.connect is None and (self.protocol == "modbus" or self.set_point):
            raise ValueError("connect is missing. Give the plant's host and port")
        if self.protocol == "villas":
            self._check_samples()
        return self

    def _check_samples(self) -> None:
        if self.listen is None:
            raise ValueError("listen is missing. Give the host and port that the plant sends its samples to")
        if self.connect == self.listen:
            raise ValueError("connect is the plant's port, and listen is ours. Give two different ones")
        if self.connect is not None and self.listen.is_loopback and not self.connect.is_loopback:
            raise ValueError(
                f"{self.connect} cannot reach loopback. Give listen an address of this host on its network"
            )
        for table in (*self.measurement, *self.set_point):
            if table.word_order is not None or getattr(table, "registers", "holding") != "holding":
                raise ValueError('word_order and registers are for protocol = "modbus". Remove them')
            if self.format == "villas.binary" and not table.type.endswith("32"):
                raise ValueError(f"villas.binary has no {table.type}. Choose float32, int32 or uint32")
        if any(table.quantity == "counter" for table in self.measurement):
            raise ValueError("samples have their own sequence numbers. Remove the measurement of a counter")
