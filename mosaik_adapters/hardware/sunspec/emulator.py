"""A scenario's battery or inverter, living on its own behind a SunSpec map."""

import asyncio
import time
from collections.abc import Collection

from grid_models.devices.devices import Devices
from grid_models.timeline import Timeline
from mosaik_adapters.hardware.plant.standing import Standing
from mosaik_adapters.hardware.sunspec.image import Image
from mosaik_adapters.hardware.sunspec.older_image import OlderImage

TICK_S = 0.02


def emulated_image(model: Devices, unit: int, nominal_v: float, quirks: Collection[str]) -> Image:
    """The registers of a device with these of `quirks.SUNSPEC`."""
    older = any(quirk.startswith("model-") for quirk in quirks)
    return (OlderImage if older else Image)(model, unit, nominal_v, quirks)


async def emulate_device(image: Image, timeline: Timeline, speed: float, stands: Standing | None) -> None:
    """Its day starts whenever a set-point is enabled after none was, which is when a run starts.

    Its bus is at 1 pu, unless it `stands` in an emulated grid.
    """
    model = image.model
    simulated_s = 0.0
    controlled = False
    last = time.monotonic()
    while True:
        await asyncio.sleep(TICK_S)
        orders = image.orders()
        now = time.monotonic()
        passed_s = speed * (now - last)
        last = now
        simulated_s = simulated_s + passed_s if controlled and orders.controlled else 0.0
        controlled = orders.controlled
        model.hours = passed_s / 3600
        step = min(int(simulated_s // timeline.step_s), timeline.steps - 1)
        outcome = model.advance(step, orders)
        image.show(outcome, passed_s / 3600, 1.0 if stands is None else float(stands.vm_pu.mean()))
        if stands is not None:
            stands.power_kva = complex(outcome.p_kw[0], outcome.q_kvar[0])
            stands.steered = controlled
            image.show_phases(stands.vm_pu.tolist())
