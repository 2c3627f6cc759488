"""Emulators for all the hardware that a scenario names."""

import asyncio
from collections.abc import Callable, Coroutine, Sequence
from contextlib import AsyncExitStack
from functools import partial
from typing import Any

from grid_models.errors import InputError
from mosaik_adapters.addresses import LOOPBACK, Endpoint
from mosaik_adapters.hardware.bench import require_libraries
from mosaik_adapters.hardware.bridge import LinkSettings
from mosaik_adapters.hardware.plant.layout import terminals_of
from mosaik_adapters.hardware.plant.settings import PlantTable
from mosaik_adapters.hardware.plant.standing import Standing
from mosaik_adapters.hardware.quirks import parse_quirks
from mosaik_adapters.hardware.settings import PlantDevice, SunspecTable
from scenarios.study import Study

_EVERYWHERE = {"0.0.0.0": LOOPBACK, "::": "::1"}


async def emulate(study: Study, ready: Callable[[list[str]], None], quirks: Sequence[str] = ()) -> None:
    """Run until cancelled. `ready` is given a line on each emulator. Each of `quirks` is `DEVICE=QUIRK`."""
    scenario = study.scenario
    plant = study.plant
    speed = scenario.realtime.speed or 1.0
    lines = []
    real = {n: table for n, table in study.linked.items() if isinstance(table, SunspecTable) and table.connect}
    if not real and scenario.ocpp is None and scenario.plant is None:
        raise InputError(
            "The scenario has no [[sunspec]] with connect, no [ocpp] and no [plant], so there is nothing to emulate."
        )
    require_libraries(study.linked, study.outside)
    kinds = {table.device: study.devices[number].kind for number, table in real.items()}
    ids = [charger.id for charger in scenario.ocpp.charger] if scenario.ocpp else []
    chosen = parse_quirks(quirks, kinds, ids, plant=scenario.plant is not None)
    standings = _standings(study)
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
                lives.append(partial(emulate_device, image, plant.timeline, speed, standings.get(table.device)))
            for server in servers_for(images):
                ending.push_async_callback(server.close)
                await server.open()
        if (ocpp := scenario.ocpp) is not None:
            from mosaik_adapters.hardware.ocpp.emulator import EmulatedCharger

            host = _EVERYWHERE.get(ocpp.listen.host, ocpp.listen.host)
            address = _local(Endpoint(host, ocpp.listen.port), "ocpp.listen")
            lines += [f"{charger.id}: OCPP charger, calling {address}" for charger in ocpp.charger]
            chargers = [EmulatedCharger(charger, ocpp, address, chosen[charger.id]) for charger in ocpp.charger]
            lives += [charger.live for charger in chargers]
            lives += [partial(charger.stand_in, standings) for charger in chargers if standings]
        if (layout := study.outside) is not None:
            from mosaik_adapters.hardware.plant.emulator import EmulatedPlant, ModbusEnd, VillasEnd

            own = {link.device: study.devices[n] for n, link in study.linked.items() if isinstance(link, PlantDevice)}
            terms = LinkSettings(scenario.hardware, scenario.time.step / speed)
            emulated = EmulatedPlant(layout, plant, own, list(standings.values()), terms)
            end = None
            if layout.table is not None:
                lines.append(_plant_line(layout.table))
                end = (ModbusEnd if layout.table.protocol == "modbus" else VillasEnd)(emulated, chosen["plant"])
                ending.push_async_callback(end.close)
                await end.open()
            lives.append(partial(emulated.live, end))
        ready(lines)
        await asyncio.gather(*(live() for live in lives))


def _standings(study: Study) -> dict[str, Standing]:
    """By name, the emulated devices that have links of their own and stand in an emulated grid."""
    if (layout := study.outside) is None:
        return {}
    plant = study.plant
    return {
        name: Standing(plant.grid, terminal, wired=number not in layout.carried)
        for number, link in study.linked.items()
        if not isinstance(link, PlantDevice)
        for name, terminal in zip(
            study.devices[number].names, terminals_of(study.devices[number], plant.buses), strict=True
        )
    }


def _plant_line(table: PlantTable) -> str:
    connect = table.connect and _local(table.connect, "plant.connect")
    if table.listen is None:
        return f"plant: Modbus unit {table.unit} at {connect}"
    return f"plant: {table.format} samples to {_local(table.listen, 'plant.listen')}" + f", from {connect}" * bool(
        connect
    )


def _local(address: Endpoint, key: str) -> Endpoint:
    if not address.is_loopback:
        raise InputError(
            f"{key}: emulators stay on loopback, and {address} is not. "
            f"Add --set {key}={LOOPBACK}:PORT, here and to the run."
        )
    return address
