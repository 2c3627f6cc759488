"""Keeping a real inverter or battery read, steered and safe, through whatever happens to its connection."""

import asyncio
import math
import time
from contextlib import suppress

from pymodbus.exceptions import ModbusException

from grid_models.errors import RunError
from mosaik_adapters.hardware.bridge import Bell, LinkSettings, Order, log
from mosaik_adapters.hardware.meter import Meter
from mosaik_adapters.hardware.settings import SunspecTable
from mosaik_adapters.hardware.sunspec.client import Client, RefusedError, UnfitError
from mosaik_adapters.hardware.sunspec.models import ABSOLUTE_MODES


class DeviceLink:
    """Its `order` is kW + j kvar in our signs. Without one, the device is left to itself."""

    def __init__(self, table: SunspecTable, kind: str, rating_kva: float, terms: LinkSettings) -> None:
        self.table = table
        self.kind = kind
        self.terms = terms
        self.name = f"{table.device} at {table.address}"
        self.meter = Meter(rating_kva)
        self.order = Order[complex](terms)
        self.bell = Bell()
        self.soc = math.nan
        self.fault: str | None = None
        """The latest, until it has been reported."""
        self._client: Client | None = None
        self._controls: list[str] = []
        self._sent: tuple[complex | None, float] = None, 0.0
        self._engaged = self._closing = False
        self._ready = asyncio.get_running_loop().create_future()
        self._task: asyncio.Task[None] | None = None

    async def open(self) -> None:
        self._task = asyncio.create_task(self._keep())
        wait_s = max(self.terms.settings.wait, self.terms.answer_s)
        if not (await asyncio.wait([self._ready], timeout=wait_s))[0]:
            raise RunError(
                f"{self.name} gave no reading in {wait_s:g} s ({self.fault or 'it does not answer'}). "
                "Check its address and unit, or rehearse with `gridloop emulate`."
            )
        if unfit := self._ready.result():
            raise RunError(f"{self.name} cannot be used: {unfit}.")

    async def close(self) -> None:
        self._closing = True
        self.bell.ring()
        if self._task is not None:
            await asyncio.wait([self._task], timeout=3 * self.terms.answer_s)
        self._drop()
        if self._engaged:
            timer = f"falls back within {self.terms.settings.revert_after} s" if self.table.reversion else "keeps it"
            log.warning("%s could not be released from its last set-point, and %s.", self.name, timer)

    async def _keep(self) -> None:
        while not self._closing:
            served = await self._attempt()
            await self.bell.wait(self.terms.poll_s if served else min(4 * self.terms.poll_s, 1.0))
        # The connection may have died unnoticed, so a second attempt makes a new one.
        for _ in range(2):
            if self._engaged:
                await self._attempt()

    async def _attempt(self) -> bool:
        unfit = None
        try:
            await self._serve()
        except UnfitError as error:
            self.fault = unfit = str(error)
        except ModbusException:
            self.fault = f"it gives no valid answer within {self.terms.answer_s:g} s"
        except Exception as error:  # Whatever a device sends, its link must live to reconnect and to release it.
            self.fault = str(error) or type(error).__name__
        else:
            if not self._ready.done():
                self.fault = None
                self._ready.set_result(None)
            return True
        if unfit and not self._ready.done():
            self._ready.set_result(unfit)
        self._drop()
        return False

    def _drop(self) -> None:
        if self._client is not None:
            self._client.close()
        self._client = None

    async def _serve(self) -> None:
        if (client := self._client) is None:
            client = self._client = Client(self.table.address, self.table.unit, self.terms.answer_s)
            await client.connect()
            self._sent = None, 0.0
            if not self.terms.settings.dry_run:
                await self._arm(client)
        if not self.terms.settings.dry_run:
            await self._steer(client, None if self._closing else self.order.standing)
        if not self._closing:
            power_va, soc_percent = await client.measure()
            self.meter.add(0 - power_va / 1e3)
            self.soc = soc_percent / 100

    async def _arm(self, client: Client) -> None:
        """Choose the controls, and make sure that their timers work before any is enabled."""
        choices = ["WSet"] if self.kind == "battery" else ["WSet", "WMaxLimPct"]
        self._controls = [control for control in choices if client.has(control)][:1]
        if not self._controls:
            raise UnfitError(f"it has no {' or '.join(choices)} in model 704. With hardware.dry_run it is only read")
        self._controls += ["VarSet"] if self.kind == "pv" and client.has("VarSet") else []
        for control in self._controls if self.table.reversion else ():
            with suppress(RefusedError):
                await client.write(self._timer(control))
            if not 0 < await client.read_back(f"{control}RvrtTms") <= self.terms.settings.revert_after:
                raise UnfitError(
                    f"it does not take a reversion time for {control}, so it would not fall back if the run died. "
                    "Change hardware.revert_after, or accept that with reversion = false"
                )

    def _values(self, order: complex | None) -> dict[str, float]:
        """By control, in SunSpec's signs. Without an order, a battery idles and an inverter is not curtailed."""
        rating_kw = self.meter.rating_kva
        power_kva = order if order is not None else 0j if self.kind == "battery" else complex(-rating_kw)
        fed_kva = 0 - power_kva
        return {"WSet": 1e3 * fed_kva.real, "WMaxLimPct": 100 * fed_kva.real / rating_kw, "VarSet": 1e3 * fed_kva.imag}

    def _timer(self, control: str) -> dict[str, float]:
        seconds = self.terms.settings.revert_after
        return {f"{control}Rvrt": self._values(None)[control], f"{control}EnaRvrt": 0, f"{control}RvrtTms": seconds}

    async def _steer(self, client: Client, order: complex | None) -> None:
        sent, sent_at = self._sent
        if (not self._engaged) if order is None else order == sent and time.monotonic() - sent_at < self.terms.renew_s:
            return
        values = self._values(order)
        self._engaged = True
        for control in self._controls:
            timer = self._timer(control) if self.table.reversion and order is not None else {}
            mode = {f"{control}Mod": ABSOLUTE_MODES[control]} if control in ABSOLUTE_MODES else {}
            await client.write({**timer, control: values[control], f"{control}Ena": order is not None, **mode})
        if order is not None and order.imag and "VarSet" not in self._controls:
            self.fault = "it has no VarSet, so its reactive set-point is left out"
        self._engaged = order is not None
        self._sent = (order, time.monotonic())
