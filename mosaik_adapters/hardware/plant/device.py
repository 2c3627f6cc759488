"""A battery or inverter that the outside plant simulates or holds, and that is steered through the plant's signals."""

import time

from mosaik_adapters.hardware.bridge import LinkSettings
from mosaik_adapters.hardware.following import Following
from mosaik_adapters.hardware.real import SteeredDevice


class DeviceInPlant(SteeredDevice):
    """It is told and read by the plant's link."""

    def __init__(self, name: str, kind: str, rating_kva: float, terms: LinkSettings) -> None:
        super().__init__(name, kind, rating_kva, terms)
        within_s = terms.settings.follow_within
        self._following = [Following(rating_kva, is_cap, within_s) for is_cap in (kind == "pv", False)]
        self._asked_kva = 0j
        self._deviation = ""
        self._reversed = False

    @property
    def given_up(self) -> bool:
        return self._reversed

    def set_point(self, steering: bool) -> complex:
        """What to send now. Left to itself, a battery idles and an inverter may feed in all that it can."""
        order = self.order.standing if steering and not self._reversed else None
        self._asked_kva = complex(-self.meter.rating_kva * (self.kind == "pv")) if order is None else order
        for following, part in zip(self._following, (self._asked_kva.real, self._asked_kva.imag), strict=True):
            # `Following` counts generation as positive.
            following.tell(None if order is None else -part, time.monotonic())
        return self._asked_kva

    def read(self, power_kva: complex, soc: float) -> None:
        """Raises `ValueError` for a power that cannot be true."""
        self.meter.add(power_kva)
        self.soc = soc
        parts = (power_kva.real, self._asked_kva.real, "kW"), (power_kva.imag, self._asked_kva.imag, "kvar")
        for following, (measured, asked, unit) in zip(self._following, parts, strict=True):
            if not self._reversed and following.deviates(-measured, time.monotonic()):
                self._deviation = f"it draws {measured:.2f} {unit} where {asked:.2f} {unit} is asked for"
                if following.is_reversed:
                    self._deviation += ", which is the wrong way, so it is left idle. Check the sign of each scale"
                    self._reversed = True

    def take_notices(self) -> dict[str, str]:
        deviation = self._deviation
        if not self._reversed:
            self._deviation = ""
        return {"not-following": f"{self.name}: {deviation}."} if deviation else {}
