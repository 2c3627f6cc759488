"""The two ways to a plant. Each sends set-points and hands on samples, and judges none of them."""

import asyncio
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol

from pymodbus.exceptions import ModbusException

from grid_models.errors import InputError
from mosaik_adapters.addresses import Endpoint
from mosaik_adapters.hardware.modbus import ModbusClient, RefusedError
from mosaik_adapters.hardware.plant import formats
from mosaik_adapters.hardware.plant.registers import from_words, requests_for, to_words
from mosaik_adapters.hardware.plant.samples import Sample
from mosaik_adapters.hardware.plant.settings import PlantTable
from mosaik_adapters.hardware.plant.signals import PlantSignal


class Receiver(Protocol):
    def receive(self, sample: Sample) -> None: ...

    def miss(self, what: str, fault: str) -> None:
        """A sample is "lost" or "unreadable"."""


class Wire(Protocol):
    modulus: int
    consecutive: bool
    """Of its sequence numbers, as `SampleFilter` takes them."""

    async def open(self) -> None: ...

    async def send(self, values: Sequence[float]) -> None:
        """Raises `OSError` with the reason if they are known not to have arrived."""

    async def poll(self) -> None:
        """Ask for a sample, if the plant has to be asked."""

    def close(self) -> None: ...


class ModbusWire:
    """A sample is one reading of the whole map. Its sequence number is the plant's `counter`, if the map has one."""

    consecutive = False

    def __init__(
        self,
        table: PlantTable,
        incoming: Sequence[PlantSignal],
        outgoing: Sequence[PlantSignal],
        answer_s: float,
        to: Receiver,
    ) -> None:
        assert table.connect is not None
        self._client = ModbusClient(table.connect, table.unit, answer_s)
        self._silent = f"it gives no valid answer within {answer_s:g} s"
        self._incoming = incoming
        self._outgoing = outgoing
        self._reads = requests_for(incoming)
        # The plant must not act on an enable or a counter before it has the values.
        self._writes = sorted(
            requests_for(outgoing), key=lambda run: any(signal.quantity in ("enable", "counter") for signal in run)
        )
        self._receiver = to
        self._counter = next((at for at, signal in enumerate(incoming) if signal.quantity == "counter"), None)
        self.modulus = 2**32 if self._counter is None else incoming[self._counter].modulus

    async def open(self) -> None:
        """It connects when it first has something to ask."""

    def close(self) -> None:
        self._client.close()

    def _failure(self, error: Exception) -> str:
        if not isinstance(error, RefusedError):
            self.close()
        return self._silent if isinstance(error, ModbusException) else str(error) or type(error).__name__

    async def send(self, values: Sequence[float]) -> None:
        value_of = dict(zip(self._outgoing, values, strict=True))
        try:
            await self._client.dial()
            for run in self._writes:
                words = [word for signal in run for word in to_words(signal, value_of[signal])]
                await self._client.write_registers(run[0].address, words, f"to be written at {run[0].address}")
        except Exception as error:  # Whatever a plant answers, its link must live on.
            raise OSError(self._failure(error)) from None

    async def poll(self) -> None:
        registers = dict[tuple[str, int], int]()
        try:
            await self._client.dial()
            asked = time.monotonic()
            for run in self._reads:
                first = run[0]
                count = sum(signal.words for signal in run)
                words = await self._client.read_registers(first.address, count, first.registers == "input")
                registers |= {(first.registers, address): word for address, word in enumerate(words, first.address)}
        except Exception as error:
            self._receiver.miss("lost", self._failure(error))
            return
        values = [from_words(signal, registers) for signal in self._incoming]
        sequence = None if self._counter is None else values[self._counter]
        if sequence is not None and not abs(sequence) < 2**53:
            self._receiver.miss("unreadable", f"its counter reads {sequence:g}")
        else:
            self._receiver.receive(Sample(values, sequence, delay_s=time.monotonic() - asked))


class VillasWire(asyncio.DatagramProtocol):
    """Samples over UDP. It sends from the port that it listens on, and so serves either end."""

    modulus = formats.SEQUENCE_MODULUS
    consecutive = True

    def __init__(
        self, table: PlantTable, incoming: Sequence[PlantSignal], outgoing: Sequence[PlantSignal], to: Receiver
    ) -> None:
        self._table = table
        self._incoming = incoming
        self._outgoing = outgoing
        self._receiver = to
        self._sent = 0
        self._transport: asyncio.DatagramTransport | None = None
        self._target: Any = None
        self._error: Exception | None = None

    async def open(self) -> None:
        loop = asyncio.get_running_loop()
        listen: Endpoint | None = self._table.listen
        try:
            self._transport, _ = await loop.create_datagram_endpoint(lambda: self, local_addr=listen)
        except OSError:
            raise InputError(f"plant: {listen} cannot be listened on. Choose a free port, on this host.") from None
        if (connect := self._table.connect) is not None:
            family = self._transport.get_extra_info("socket").family
            try:
                self._target = (await loop.getaddrinfo(*connect, family=family))[0][4]
            except OSError:
                raise InputError(f"plant: {connect} cannot be reached from {listen}. Check both addresses.") from None

    def close(self) -> None:
        if self._transport is not None:
            self._transport.close()

    def datagram(self, values: Sequence[float]) -> bytes:
        """The next sample."""
        self._sent += 1
        return formats.encode(self._table.format, self._outgoing, values, self._sent - 1, time.time_ns())

    def post(self, data: bytes) -> None:
        if self._transport is not None and not self._transport.is_closing():
            self._transport.sendto(data, self._target)

    async def send(self, values: Sequence[float]) -> None:
        self._error = None
        self.post(self.datagram(values))
        if self._error is not None:
            raise OSError(str(self._error))

    async def poll(self) -> None:
        """The plant sends by itself."""

    def error_received(self, exc: Exception) -> None:
        self._error = exc

    def datagram_received(self, data: bytes, addr: object) -> None:
        try:
            samples = formats.decode(self._table.format, self._incoming, data) if self._incoming else []
        except ValueError as error:
            self._receiver.miss("unreadable", str(error))
            return
        for sample in samples:
            if self._table.same_clock and sample.stamp_s is not None:
                sample = replace(sample, delay_s=time.time() - sample.stamp_s)
            self._receiver.receive(sample)
