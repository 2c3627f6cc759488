"""Images on a Modbus TCP port."""

from collections.abc import Mapping
from typing import Any

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import NoSuchIdException
from pymodbus.simulator import DataType, SimData, SimDevice

from mosaik_adapters.addresses import Endpoint
from mosaik_adapters.hardware.modbus import ModbusServer
from mosaik_adapters.hardware.sunspec.image import Image
from mosaik_adapters.hardware.sunspec.models import BASES

_HOLDING_REGISTERS = (3, 6, 16, 23)
"""The function codes that read and write them."""


class SunspecServer(ModbusServer):
    """`images` are by unit id."""

    def __init__(self, address: Endpoint, images: Mapping[int, Image]) -> None:
        # A request for a missing unit is the only kind that pymodbus can leave unanswered.
        silent = any(image.base != BASES[0] for image in images.values())
        super().__init__(address, [_device(unit, image) for unit, image in images.items()], "sunspec", silent)
        self.images = images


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
