"""Keeping a real inverter or battery read, steered and safe, through whatever happens to its connection."""

import asyncio
import math
import time
from collections.abc import Sequence

import numpy as np
from pymodbus.exceptions import ModbusException

from grid_models.errors import RunError
from mosaik_adapters.hardware.bridge import LinkSettings, log
from mosaik_adapters.hardware.meter import Means
from mosaik_adapters.hardware.real import SteeredDevice
from mosaik_adapters.hardware.settings import SunspecTable
from mosaik_adapters.hardware.sunspec.client import Client, UnfitError
from mosaik_adapters.hardware.sunspec.controls import ACTIVE, REACTIVE, Control
from mosaik_adapters.hardware.sunspec.steering import Steering, choose_control


class DeviceLink(SteeredDevice):
    def __init__(self, table: SunspecTable, kind: str, rating_kva: float, terms: LinkSettings) -> None:
        super().__init__(f"{table.device} at {table.address}", kind, rating_kva, terms)
        self.table = table
        self.fault: str | None = None
        """The latest, until it has been reported."""
        self.steerings: list[Steering] = []
        """Of the active power, and then of an inverter's reactive power. Empty in a dry run."""
        self._client = Client(table.address, table.unit, terms.answer_s)
        self._tried: list[Steering] = []
        self._no_reactive = ""
        self._closing = False
        self._give_up = math.inf
        self._ready: asyncio.Future[str | None] = asyncio.get_running_loop().create_future()
        self._task: asyncio.Task[None] | None = None
        self._voltages: tuple[Means, Sequence[str], float] | None = None

    @property
    def given_up(self) -> bool:
        return any(steering.given_up for steering in self.steerings[:1])

    def take_notices(self) -> dict[str, str]:
        faults = [self.fault, *(steering.refusal for steering in self.steerings)]
        self.fault = None
        deviations = [steering.take_deviation() for steering in self.steerings]
        texts = {"link": faults, "not-following": deviations}
        return {code: f"{self.name}: {'; '.join(filter(None, some))}." for code, some in texts.items() if any(some)}

    def read_voltages(self, phases: Sequence[str], line_v: float) -> Means:
        """Also read the voltage on each of `phases`, in pu of `line_v` between phases. "" is the mean of all."""
        self._voltages = Means(len(phases)), phases, line_v
        return self._voltages[0]

    async def open(self) -> None:
        """Wait until the device is checked and read. An attempt that is under way at the end of `wait` is finished."""
        self._give_up = time.monotonic() + self.terms.settings.wait
        self._task = asyncio.create_task(self._keep())
        if failure := await asyncio.shield(self._ready):
            raise RunError(f"{self.name} {failure}.")

    async def close(self) -> None:
        self._closing = True
        if self._task is not None:
            self.bell.ring()
            if self._ready.done():
                await asyncio.wait([self._task], timeout=self.terms.answer_s)
            # Checks and slow requests are cut short. What they have enabled is released on a new connection.
            while self._task.cancel():
                self._client.close()
                await asyncio.wait([self._task], timeout=0.05)
            await asyncio.wait([release := asyncio.create_task(self._release())], timeout=3 * self.terms.answer_s)
            release.cancel()
        self._client.close()
        if any(steering.engaged for steering in self._tried):
            timer = f"should fall back within {self.terms.settings.revert_after} s"
            outcome = timer if self.table.reversion and self.steerings else "may keep it"
            log.warning("%s could not be released from its last set-point, and %s.", self.name, outcome)

    async def _release(self) -> None:
        # The connection may have died unnoticed, so a second attempt makes a new one.
        for _ in range(2):
            try:
                for steering in self._tried:
                    if steering.engaged:
                        if not self._client.connected:
                            await self._client.connect()
                        await steering.release()
            except Exception:  # `close` warns of what stays engaged.
                self._client.close()

    async def _keep(self) -> None:
        while not self._closing:
            served = await self._attempt()
            if self._ready.done() and self._ready.result():
                return
            await self.bell.wait(self.terms.poll_s if served else min(4 * self.terms.poll_s, 1.0))

    async def _attempt(self) -> bool:
        failure = None
        try:
            await self._serve()
        except UnfitError as error:
            self.fault = str(error)
            failure = f"cannot be used: {error}"
        except ModbusException:
            self.fault = f"it gives no valid answer within {self.terms.answer_s:g} s"
        except Exception as error:  # Whatever a device sends, its link must live to reconnect and to release it.
            self.fault = str(error) or type(error).__name__
        else:
            if not self._ready.done():
                self.fault = None
                self._ready.set_result(None)
            return True
        if failure is None and time.monotonic() > self._give_up:
            failure = (
                f"gave no reading in {self.terms.settings.wait:g} s ({self.fault}). "
                "Check its address and unit, or rehearse with `gridloop emulate`"
            )
        if failure and not self._ready.done():
            self._ready.set_result(failure)
        self._client.close()
        return False

    async def _serve(self) -> None:
        if not self._client.connected:
            await self._client.connect()
            for steering in self.steerings:
                steering.renew_soon()
        if not (self.steerings or self.terms.settings.dry_run):
            await self._choose_controls()
        order = self.order.standing
        for steering, part in zip(self.steerings, _fed(order), strict=False):
            await steering.steer(part)
        if order is not None and order.imag and self._no_reactive:
            self.fault = f"its reactive set-point is left out, since {self._no_reactive}"
        asked = time.monotonic()
        power_va, soc_percent = await self._client.measure()
        self.meter.add(0 - power_va / 1e3)
        self.soc = soc_percent / 100
        for steering, measured in zip(self.steerings, (power_va.real, power_va.imag), strict=False):
            steering.see(measured)
        if self._voltages is not None:
            self._add_voltages(*self._voltages, asked)

    def _add_voltages(self, means: Means, phases: Sequence[str], line_v: float, taken_at: float) -> None:
        """The device's phases are taken to be connected in the order of the grid's."""
        to_neutral, mean_v = self._client.voltages(line_to_line=False)
        between, mean_between_v = self._client.voltages(line_to_line=True)
        if len(phases[0]) == 2 or (not phases[0] and math.isnan(mean_v)):
            vm_pu = np.array(between[: len(phases)] if len(phases) > 1 else [mean_between_v]) / line_v
        else:
            vm_pu = np.array(to_neutral[: len(phases)] if len(phases) > 1 else [mean_v]) * math.sqrt(3) / line_v
        if not (possible := np.abs(vm_pu - 1) <= 0.5).all():
            self.fault = f"its voltage reads {vm_pu[~possible][0]:.3g} pu of its bus's nominal one"
            if not self._ready.done():
                raise UnfitError(f"{self.fault}. Check its bus and phases, or remove voltage = true")
        means.add(np.where(possible, vm_pu, np.nan), taken_at)

    async def _choose_controls(self) -> None:
        """Once in a run, since the checks would interrupt a set-point."""

        def candidates(controls: Sequence[Control], is_cap: bool) -> list[Steering]:
            rating = 1e3 * self.meter.rating_kva
            made = [Steering(self._client, each, rating, is_cap, self.table.reversion, self.terms) for each in controls]
            self._tried += made
            return made

        await self._release()
        self._tried = [steering for steering in self._tried if steering.engaged]
        chosen = [await choose_control(candidates(ACTIVE[self.kind], is_cap=self.kind == "pv"))]
        if self.kind == "pv":
            try:
                chosen.append(await choose_control(candidates(REACTIVE, is_cap=False)))
            except UnfitError as error:
                self._no_reactive = str(error).partition(". ")[0]
        self.steerings = chosen


def _fed(order: complex | None) -> tuple[float | None, float | None]:
    """W and var, in SunSpec's signs."""
    return (None, None) if order is None else (0 - 1e3 * order.real, 0 - 1e3 * order.imag)
