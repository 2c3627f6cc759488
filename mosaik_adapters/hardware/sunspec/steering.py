"""One control of a real device: checking it, setting it and letting go of it, in an order that is safe at each write.

Nothing is enabled before its mode, value and timer have been read back, and a timer is renewed only for a value that
has been read back.
"""

import asyncio
import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress

from mosaik_adapters.hardware.bridge import LinkSettings
from mosaik_adapters.hardware.following import Following
from mosaik_adapters.hardware.modbus import RefusedError
from mosaik_adapters.hardware.sunspec.client import Client, UnfitError
from mosaik_adapters.hardware.sunspec.controls import Control
from mosaik_adapters.hardware.sunspec.models import POINTS

READ_BACK_PAUSES_S = (0.0, 0.1, 0.4)
"""Some devices show a write only after a moment."""
READ_BACK_SHARE = 0.01
"""Of the rating. Some devices round a set-point more coarsely than their scale factor says."""
COUNT_DOWN_S = 2.5
"""How long a timer is watched."""
TRIAL_S = 2
"""The time that is set to see a timer run out."""
TRIAL_PAUSES_S = (TRIAL_S + 0.5, TRIAL_S + 2.0)
"""Each is a silence longer than the trial, since on some devices any request restarts the timer."""
RETRY_S = 2.0


class _TimerError(RefusedError):
    """The control would not fall back."""


class Steering:
    """Set-points and `rating` are in W or var, in SunSpec's signs. A cap is a set-point that output may stay below."""

    def __init__(
        self, client: Client, control: Control, rating: float, is_cap: bool, reversion: bool, terms: LinkSettings
    ) -> None:
        self.control = control
        self.engaged = False
        """Whether the control may be enabled by a write of ours."""
        self.refusal: str | None = None
        """Why the latest set-point is not in force."""
        self.given_up = False
        """Whether the device did the opposite of its set-points. It then gets no more."""
        self._client = client
        self._rating = rating
        self._is_cap = is_cap
        self._terms = terms
        self._timer_s: float | None = terms.settings.revert_after if reversion else None
        self._base = rating
        self._following = Following(rating, is_cap, terms.settings.follow_within)
        self._deviation: str | None = None
        self._asked: float | None = None
        self._due = 0.0
        self._silent_until = 0.0

    async def is_offered(self) -> bool:
        """Whether the device shows the control's scale factor, and what its percentages are of."""
        control = self.control
        await self._client.refresh(control.model)
        if not -10 <= self._client.value(str(POINTS[control.value].scale)) <= 10:
            return False
        base = await self._client.rating(control.percent_of)
        self._base = base or self._rating
        return base is not None or not control.needs_base

    async def check(self) -> None:
        """Try the control at its idle value. Raises `RefusedError` if that is not kept, or its timer does not run."""
        try:
            await self._prepare(None)
            if self._timer_s is not None:
                await self._check_timer(self._timer_s)
        finally:
            # After a failure of the connection, or a cancellation, the link does this on a new one.
            if self.engaged and self._client.connected:
                await self.release()

    async def _check_timer(self, wanted_s: float) -> None:
        control = self.control
        client = self._client
        try:
            await client.write(self._reversion(wanted_s))
            for pause_s in READ_BACK_PAUSES_S:
                await asyncio.sleep(pause_s)
                if (taken_s := await client.first_of([control.timer])) == wanted_s:
                    break
            if not 0 < taken_s <= wanted_s:
                raise RefusedError(f"it does not take a reversion time in {control.timer}")
            self._timer_s = taken_s
            await self._set(None, taken_s)
            if not (await self._counts_down(taken_s) or await self._runs_out()):
                raise RefusedError(f"it stores {control.timer}, but that timer was not seen to run")
        except RefusedError as error:
            raise _TimerError(str(error)) from None

    async def _counts_down(self, seconds: float) -> bool:
        if (point := self.control.remaining) is None:
            return False
        highest_s = self._client.value(point)
        give_up = time.monotonic() + COUNT_DOWN_S
        while not math.isnan(highest_s):
            await asyncio.sleep(0.1)
            is_last = time.monotonic() > give_up
            if 0 < (left_s := await self._client.first_of([point])) < highest_s <= seconds:
                return True
            highest_s = max(highest_s, left_s)
            if is_last:
                break
        return False

    async def _runs_out(self) -> bool:
        await self._set(None, TRIAL_S)
        for pause_s in TRIAL_PAUSES_S:
            await asyncio.sleep(pause_s)
            if await self._client.first_of([self.control.enable]) == 0:
                return True
        return False

    def renew_soon(self) -> None:
        """Send the set-point again at the next chance, since the device may have restarted."""
        self._due = 0.0

    async def steer(self, set_point: float | None) -> None:
        """Put a set-point in force, or release the control for None. A refusal releases it too, and does not raise."""
        now = time.monotonic()
        if self.given_up:
            set_point = None
        if now < self._silent_until or (set_point == self._asked and now < self._due):
            return
        refusal = None
        if set_point is not None:
            try:
                await self._set(set_point, self._timer_s)
            except RefusedError as error:
                refusal = str(error)
            else:
                self._following.tell(set_point, time.monotonic())
        if (set_point is None or refusal) and self.engaged:
            await self.release()
            if self.engaged:
                refusal = (
                    f"{refusal}, and {self.control.enable} stays on" if refusal else f"{self.control.enable} stays on"
                )
                # Any further write might restart the timer, which is now the only way out.
                self._silent_until = time.monotonic() + (self._timer_s or 0) + 1
        renew_s = self._terms.renew_s if self._timer_s is None else self._timer_s / 3
        self.refusal = refusal and f"{refusal}, so the set-point is not in force"
        self._asked = set_point
        self._due = now + (min(RETRY_S, renew_s) if refusal else renew_s)

    async def release(self) -> None:
        """Set the idle value and disable the control. Each is tried even if the other is refused."""
        control = self.control
        self._following.tell(None, time.monotonic())
        with suppress(RefusedError):
            await self._client.refresh(control.model)
            await self._client.write(self._values(None))
        with suppress(RefusedError):
            await self._put({control.enable: 0})
            self.engaged = False
            if control.opposite is not None:
                # Limits of zero would stop the battery for whoever enables them next.
                await self._client.write({control.value: 100, control.opposite: 100})

    def see(self, measured: float) -> None:
        """Compare a reading with the set-points."""
        if self.given_up or not self._following.deviates(measured, time.monotonic()):
            return
        self._deviation = f"it feeds in {measured:g} where {self.control.value} asks for {self._asked or 0:g}"
        self._deviation += " var" if "var" in self.control.value.lower() else " W"
        if self._following.is_reversed:
            self._deviation += ", which is the wrong way, so that control is released for the rest of the run"
            self.given_up = True

    def take_deviation(self) -> str | None:
        """How the power has missed its set-point since the last call, if it has."""
        deviation = self._deviation
        if not self.given_up:
            self._deviation = None
        return deviation

    def _values(self, set_point: float | None) -> dict[str, float]:
        """The idle value, for None, is zero. For a cap it is full output."""
        control = self.control
        if set_point is None:
            value = (100.0 if control.percent_of else self._rating) * self._is_cap
        else:
            value = min(max(100 * set_point / self._base, -100), 100) if control.percent_of else set_point
        return {control.value: value} | ({control.opposite: -value} if control.opposite else {})

    def _reversion(self, seconds: float | None) -> dict[str, float]:
        control = self.control
        if seconds is None:
            return {}
        if control.reverts_to is None:
            return {control.timer: seconds}
        value, enable = control.reverts_to
        return {value: self._values(None)[control.value], enable: 0, control.timer: seconds}

    async def _prepare(self, set_point: float | None) -> None:
        """Put the mode and the value in place. A mode never changes while its control is enabled."""
        control = self.control
        client = self._client
        await client.refresh(control.model)
        if any(client.value(name) != mode for name, mode in control.mode.items()):
            if client.value(control.enable) > 0:
                await self._put({control.enable: 0})
            await self._put(control.mode)
        self.engaged |= client.value(control.enable) > 0
        await self._put(self._values(set_point))

    async def _set(self, set_point: float | None, seconds: float | None) -> None:
        control = self.control
        await self._prepare(set_point)
        await self._put(self._reversion(seconds))
        self.engaged = True
        began = time.monotonic()
        try:
            await self._put({control.enable: control.enabled})
        except RefusedError:
            if seconds is not None and time.monotonic() - began > seconds:
                raise TimeoutError(f"it answers too slowly for a timer of {seconds:g} s") from None
            raise

    async def _put(self, values: Mapping[str, float]) -> None:
        """Write, and read back."""
        if not values:
            return
        await self._client.write(values)
        for pause_s in READ_BACK_PAUSES_S:
            await asyncio.sleep(pause_s)
            await self._client.refresh(self.control.model)
            if (name := next((name for name in values if not self._holds(name, values[name])), None)) is None:
                return
        raise RefusedError(f"it reads back {name} = {self._client.value(str(name)):g} for {values[str(name)]:g}")

    def _holds(self, name: str, value: float) -> bool:
        found = self._client.value(name)
        if math.isnan(found):
            return name in (self.control.reverts_to or ())  # These are optional.
        if POINTS[name].scale is None:
            return found == value
        full = 100 * self._rating / self._base if self.control.percent_of else self._rating
        return abs(found - self._client.stored(name, value)) <= READ_BACK_SHARE * full


async def choose_control(candidates: Sequence[Steering]) -> Steering:
    """The first that the device offers and that passes its check. Raises `UnfitError` with the reasons if none does."""
    faults = list[RefusedError]()
    dead_timers = set[str]()
    for steering in candidates:
        if steering.control.timer in dead_timers or not await steering.is_offered():
            continue
        try:
            await steering.check()
        except RefusedError as error:
            faults.append(error)
            if isinstance(error, _TimerError):
                dead_timers.add(steering.control.timer)
        else:
            return steering
    names = ", ".join(steering.control.value for steering in candidates)
    reasons = "; ".join(map(str, faults)) or f"it has none of {names}"
    if dead_timers:
        raise UnfitError(
            f"{reasons}, so it would not fall back if the run died. "
            "Change hardware.revert_after, or accept that with reversion = false"
        )
    raise UnfitError(f"{reasons}. Allow remote control on the device, or only read it with hardware.dry_run")
