"""The tables `[hardware]`, `[[sunspec]]`, `[ocpp]` and `[[ocpp.charger]]`."""

import math
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, NamedTuple, Self

from pydantic import AfterValidator, Field, ValidationInfo, model_validator

from grid_models.tables.table import Duration, NonNegative, Positive, Seconds, Table, Text, Whole
from mosaik_adapters.addresses import LOOPBACK, Address, Endpoint

LEAST_A = 6.0
"""IEC 61851-1 cannot signal a lower current to a vehicle, other than none."""


def _beside_the_scenario(path: str, info: ValidationInfo) -> str:
    return str(((info.context or {})["folder"] / Path(path).expanduser()).absolute())


Uncopied = Annotated[str, AfterValidator(_beside_the_scenario)]
"""A file that, unlike a `File`, is copied neither into results nor to other hosts."""


class HardwareTable(Table):
    """All its times are wall time."""

    dry_run: bool = False
    revert_after: Annotated[Duration, Field(le=86_400)] = 30
    stale_after: Annotated[Seconds, Field(gt=0)] = 10.0
    follow_within: Annotated[Seconds, Field(gt=0)] = 10.0
    wait: Annotated[Seconds, Field(le=86_400)] = 30.0
    late_after: Annotated[Seconds, Field(gt=0)] | None = None
    settle: Seconds | None = None


class SunspecTable(Table):
    device: Text
    connect: Address | None = None
    listen: Address | None = None
    unit: Annotated[Whole, Field(ge=1, le=255)] = 1
    reversion: bool = True
    voltage: bool = False
    """Whether the voltage at its terminals is a measurement, which makes the grid an outside plant."""

    @model_validator(mode="after")
    def _one_direction(self) -> Self:
        if (self.connect is None) == (self.listen is None):
            raise ValueError("give either connect, a real device's address, or listen, to serve the simulated one")
        if self.listen is not None and not self.reversion:
            raise ValueError("reversion is for a real device; a served one always has its timers. Remove it")
        if self.listen is not None and self.voltage:
            raise ValueError("voltage is for a real device; a served one measures nothing. Remove it")
        return self

    @property
    def address(self) -> Endpoint:
        address = self.connect or self.listen
        assert address is not None
        return address


class ChargerTable(Table):
    id: Annotated[Text, Field(pattern=r"^[^/:\s]{1,48}$")]
    bus: Whole
    max_kw: Positive = 11.0
    phases: Annotated[Whole, Field(ge=1, le=3)] = 3
    voltage_v: Annotated[Positive, Field(ge=50, le=1000)] = 230.0
    connectors: Annotated[Whole, Field(ge=1, le=16)] = 1
    energy_kwh: NonNegative = 20.0
    stay: Duration = 8 * 3600
    min_on: Seconds = 300.0
    min_off: Seconds = 300.0

    @model_validator(mode="after")
    def _can_charge(self) -> Self:
        if self.max_kw < (least_kw := LEAST_A * self.kw_per_a) - 1e-9:
            raise ValueError(f"max_kw is below {least_kw:g} kW, which is 6 A on each phase. Raise it, or lower phases")
        return self

    @property
    def kw_per_a(self) -> float:
        return self.phases * self.voltage_v / 1e3

    @property
    def most_a(self) -> float:
        """In the steps of 0.1 A that OCPP has."""
        return math.floor(10 * self.max_kw / self.kw_per_a + 1e-6) / 10

    @property
    def names(self) -> list[str]:
        """Of its connectors, as devices."""
        return [self.id] if self.connectors == 1 else [f"{self.id}/{n}" for n in range(1, self.connectors + 1)]


class OcppTable(Table):
    listen: Address = Endpoint(LOOPBACK, 9000)
    password_env: str | None = None
    certificate: Uncopied | None = None
    key: Uncopied | None = None
    insecure: bool = False
    fallback_a: NonNegative = LEAST_A
    charger: Annotated[list[ChargerTable], Field(min_length=1)]

    @model_validator(mode="after")
    def _is_safe(self) -> Self:
        if not (self.listen.is_loopback or self.insecure or (self.password_env and self.certificate)):
            raise ValueError(
                f"{self.listen} can be reached from other hosts, so it needs password_env and certificate. "
                "Add both, or waive them with insecure = true"
            )
        if self.key and not self.certificate:
            raise ValueError("key belongs to a certificate. Add certificate")
        if 0 < self.fallback_a < LEAST_A:
            raise ValueError("fallback_a must be 0, or at least 6, since no vehicle charges below 6 A")
        if (commonest := Counter(charger.id for charger in self.charger).most_common(1)[0])[1] > 1:
            raise ValueError(f"two chargers have the id '{commonest[0]}'. Give each its own")
        return self


class PlantDevice(NamedTuple):
    """A battery or inverter that the signals of `[plant]` name."""

    device: str


Linked = Mapping[int, SunspecTable | OcppTable | PlantDevice]
"""By the number of the fleet."""
