"""Images on a Modbus TCP port."""

from collections.abc import Mapping
from typing import Any

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import NoSuchIdException
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from grid_models.errors import InputError
from mosaik_adapters.addresses import Endpoint
from mosaik_adapters.hardware.sunspec.image import Image
from mosaik_adapters.hardware.sunspec.models import BASES

_HOLDING_REGISTERS = (3, 6, 16, 23)
"""The function codes that read and write them."""


class Server:
    """`images` are by unit id."""

    def __init__(self, address: Endpoint, images: Mapping[int, Image]) -> None:
        self.address = address
        self.images = images
        self._server: ModbusTcpServer | None = None

    async def open(self) -> None:
        devices = [_device(unit, image) for unit, image in self.images.items()]
        # A request for a missing unit is the only kind that pymodbus can leave unanswered.
        silent = any(image.base != BASES[0] for image in self.images.values())
        self._server = ModbusTcpServer(devices, address=self.address, ignore_missing_devices=silent)
        try:
            await self._server.serve_forever(background=True)
        except RuntimeError:
            raise InputError(
                f"sunspec: {self.address} cannot be listened on. Choose a free port above 1023, on this host."
            ) from None

    async def close(self) -> None:
        if self._server is not None:
            await self._server.shutdown()


def _device(unit: int, image: Image) -> SimDevice:
    async def access(function: int, base: int, address: int, count: int, registers: list[int], words: Any) -> Any:
        if function not in _HOLDING_REGISTERS:
            return ExcCodes.ILLEGAL_FUNCTION
        if address < image.base:
            raise NoSuchIdException("silent")
        if words and (refusal := image.write(address - image.base, words)):
            return ExcCodes(refusal)
        current = image.registers()
        registers[image.base - base : image.base - base + len(current)] = current
        return None

    count = image.base - BASES[0] + len(image.registers())
    return SimDevice(unit, SimData(BASES[0], count=count, datatype=DataType.REGISTERS), action=access)
