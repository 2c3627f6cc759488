"""Both ends of Modbus TCP, for SunSpec devices and for a plant's register map."""

from collections.abc import Sequence

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import SimDevice

from grid_models.errors import InputError
from mosaik_adapters.addresses import Endpoint


class RefusedError(ValueError):
    """The device answered with a Modbus exception, or did not keep what was written. The connection is still good."""


class ModbusClient:
    """One connection to one unit. After any fault but a refusal, it must be closed and dialled again."""

    def __init__(self, address: Endpoint, unit: int, answer_s: float) -> None:
        self._address = address
        self._unit = unit
        self._answer_s = answer_s
        self._modbus: AsyncModbusTcpClient | None = None

    @property
    def connected(self) -> bool:
        return self._modbus is not None

    async def dial(self) -> None:
        """Connect, unless it is connected."""
        if self._modbus is None:
            host, port = self._address
            self._modbus = AsyncModbusTcpClient(host, port=port, timeout=self._answer_s, retries=0, reconnect_delay=0)
            if not await self._modbus.connect():
                raise ConnectionError("it takes no connection")

    def close(self) -> None:
        if self._modbus is not None:
            self._modbus.close()
        self._modbus = None

    async def read_registers(self, address: int, count: int, inputs: bool = False) -> list[int]:
        """Holding registers, or with `inputs` input registers."""
        assert self._modbus is not None
        read = self._modbus.read_input_registers if inputs else self._modbus.read_holding_registers
        answer = await read(address, count=count, device_id=self._unit)
        if answer.isError():
            raise RefusedError(f"it refuses to be read at {address}, with exception {answer.exception_code}")
        if len(answer.registers) != count:
            raise ValueError(f"it sends {len(answer.registers)} registers for {count}")
        return list(answer.registers)

    async def write_registers(self, address: int, words: list[int], what: str) -> None:
        """`what` completes the words "it refuses"."""
        assert self._modbus is not None
        if (await self._modbus.write_registers(address, words, device_id=self._unit)).isError():
            raise RefusedError(f"it refuses {what}")


class ModbusServer:
    """`key` is the scenario's table that names the address. If it is `silent`, a missing unit gets no answer."""

    def __init__(self, address: Endpoint, devices: Sequence[SimDevice], key: str, silent: bool = False) -> None:
        self.address = address
        self._devices = list(devices)
        self._key = key
        self._silent = silent
        self._server: ModbusTcpServer | None = None

    async def open(self) -> None:
        self._server = ModbusTcpServer(self._devices, address=self.address, ignore_missing_devices=self._silent)
        try:
            await self._server.serve_forever(background=True)
        except RuntimeError:
            raise InputError(
                f"{self._key}: {self.address} cannot be listened on. Choose a free port above 1023, on this host."
            ) from None

    async def close(self) -> None:
        if self._server is not None:
            await self._server.shutdown()
