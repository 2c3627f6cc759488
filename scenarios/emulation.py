"""Emulators for all the hardware that a scenario names."""

import asyncio
from collections.abc import Callable, Coroutine, Sequence
from contextlib import AsyncExitStack
from functools import partial
from typing import Any

from grid_models.errors import InputError
from mosaik_adapters.addresses import LOOPBACK, Endpoint
from mosaik_adapters.hardware.bench import require_libraries
from mosaik_adapters.hardware.quirks import parse_quirks
from mosaik_adapters.hardware.settings import SunspecTable
from scenarios.study import Study

_EVERYWHERE = {"0.0.0.0": LOOPBACK, "::": "::1"}


async def emulate(study: Study, ready: Callable[[list[str]], None], quirks: Sequence[str] = ()) -> None:
    """Run until cancelled. `ready` is given a line on each emulator. Each of `quirks` is `DEVICE=QUIRK`."""
    scenario = study.scenario
    plant = study.plant
    lines = []
    real = {n: table for n, table in study.linked.items() if isinstance(table, SunspecTable) and table.connect}
    if not real and scenario.ocpp is None:
        raise InputError("The scenario has no [[sunspec]] with connect and no [ocpp], so there is nothing to emulate.")
    require_libraries(study.linked)
    kinds = {table.device: study.devices[number].kind for number, table in real.items()}
    chosen = parse_quirks(quirks, kinds, [charger.id for charger in scenario.ocpp.charger] if scenario.ocpp else [])
    lives: list[Callable[[], Coroutine[Any, Any, None]]] = []
    async with AsyncExitStack() as ending:
        if real:
            from mosaik_adapters.hardware.sunspec.emulator import emulate_device, emulated_image
            from mosaik_adapters.hardware.sunspec.fleets import nominal_v, servers_for

            images = {}
            for number, table in real.items():
                model = study.devices[number]
                image = images[table] = emulated_image(model, table.unit, nominal_v(model, plant), chosen[table.device])
                lines.append(f"{table.device}: SunSpec unit {table.unit} at {_local(table.address, 'sunspec.connect')}")
                lives.append(partial(emulate_device, image, plant.timeline, scenario.realtime.speed or 1.0))
            for server in servers_for(images):
                ending.push_async_callback(server.close)
                await server.open()
        if (ocpp := scenario.ocpp) is not None:
            from mosaik_adapters.hardware.ocpp.emulator import EmulatedCharger

            host = _EVERYWHERE.get(ocpp.listen.host, ocpp.listen.host)
            address = _local(Endpoint(host, ocpp.listen.port), "ocpp.listen")
            lines += [f"{charger.id}: OCPP charger, calling {address}" for charger in ocpp.charger]
            lives += [EmulatedCharger(charger, ocpp, address, chosen[charger.id]).live for charger in ocpp.charger]
        ready(lines)
        await asyncio.gather(*(live() for live in lives))


def _local(address: Endpoint, key: str) -> Endpoint:
    if not address.is_loopback:
        raise InputError(
            f"{key}: emulators stay on loopback, and {address} is not. "
            f"Add --set {key}={LOOPBACK}:PORT, here and to the run."
        )
    return address
