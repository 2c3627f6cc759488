"""VILLASnode's sample formats `villas.human`, `villas.binary` and `protobuf`. A datagram may hold several samples."""

import math
import re
import struct
from collections.abc import Sequence
from functools import cache
from typing import Any

from mosaik_adapters.hardware.plant.samples import Sample
from mosaik_adapters.hardware.plant.settings import SampleFormat
from mosaik_adapters.hardware.plant.signals import STRUCT_CODES, PlantSignal

SEQUENCE_MODULUS = 2**32

_LINE_HEAD = re.compile(r"(\d{1,12})(?:\.(\d{1,9}))?(?:[-+][-+.\deE]+)?(?:\((\d{1,20})\))?F?")
"""Seconds, nanoseconds, the offset to a time of receipt, the sequence number, and the mark of a new frame."""
_HEADER = struct.Struct(">BBHIII")
"""Version and type, the source's index, the number of values, the sequence number, seconds and nanoseconds."""
_VERSION = 2
_PROTOBUF_DATA = 1


def encode(
    form: SampleFormat, signals: Sequence[PlantSignal], values: Sequence[float], sequence: int, stamp_ns: int
) -> bytes:
    """One sample of `values`, in their quantities' units. A position that no signal has holds 0."""
    raw: list[float] = [0.0] * (1 + max(signal.address for signal in signals))
    codes = ["f"] * len(raw)
    for signal, value in zip(signals, values, strict=True):
        raw[signal.address] = signal.raw(value)
        codes[signal.address] = STRUCT_CODES[signal.type]
    sequence %= SEQUENCE_MODULUS
    seconds, nanoseconds = divmod(stamp_ns, 10**9)
    if form == "villas.human":
        return "\t".join([f"{seconds}.{nanoseconds:09}({sequence})", *map(repr, raw)]).encode() + b"\n"
    if form == "villas.binary":
        header = _HEADER.pack(_VERSION << 4, 0, len(raw), sequence, seconds, nanoseconds)
        return header + struct.pack(f">{''.join(codes)}", *raw)
    sample = {
        "type": _PROTOBUF_DATA,
        "sequence": sequence,
        "ts_origin": {"sec": seconds, "nsec": nanoseconds},
        "values": [{"i" if isinstance(value, int) else "f": value} for value in raw],
    }
    return bytes(_message_class()(samples=[sample]).SerializeToString())


def decode(form: SampleFormat, signals: Sequence[PlantSignal], data: bytes) -> list[Sample]:
    """The samples in a datagram, each with one value for each of `signals`. Raises `ValueError` for anything else."""
    if form == "villas.binary":
        found = _from_binary(data, signals)
    else:
        found = _from_text(data) if form == "villas.human" else _from_protobuf(data)
    needed = 1 + max(signal.address for signal in signals)
    if short := [len(sample.values) for sample in found if len(sample.values) < needed]:
        raise ValueError(f"a sample has {short[0]} value(s), and the scenario expects {needed}")
    return [Sample([one.values[signal.address] for signal in signals], one.sequence, one.stamp_s) for one in found]


def _sample(values: Sequence[float], sequence: int | None, seconds: int, nanoseconds: int) -> Sample:
    """A sender without a clock stamps its samples with 0."""
    number = None if sequence is None else sequence % SEQUENCE_MODULUS
    return Sample(values, number, seconds + nanoseconds / 1e9 or None)


def _from_text(data: bytes) -> list[Sample]:
    samples = []
    for head, *fields in filter(None, map(str.split, data.decode(errors="replace").rstrip("\0").splitlines())):
        if head.startswith("#"):
            continue
        if not (parts := _LINE_HEAD.fullmatch(head)):
            raise ValueError("a datagram is not in the format villas.human")
        sequence = None if parts[3] is None else int(parts[3])
        samples.append(_sample(list(map(_real, fields)), sequence, int(parts[1]), int(parts[2] or 0)))
    return samples


def _real(text: str) -> float:
    """A sample may hold complex values that no signal asks for."""
    try:
        return float(text)
    except ValueError:
        return math.nan


def _from_binary(data: bytes, signals: Sequence[PlantSignal]) -> list[Sample]:
    codes = {signal.address: STRUCT_CODES[signal.type] for signal in signals}
    samples = []
    start = 0
    while start < len(data):
        try:
            flags, _, count, sequence, seconds, nanoseconds = _HEADER.unpack_from(data, start)
            layout = ">" + "".join(codes.get(address, "f") for address in range(count))
            values = struct.unpack_from(layout, data, start + _HEADER.size)
        except struct.error:
            flags = 0
        if flags >> 4 != _VERSION:
            raise ValueError("a datagram is not in the format villas.binary")
        if not flags & 0b1100:  # The other types mark the start and the end of a simulation.
            samples.append(_sample(values, sequence, seconds, nanoseconds))
        start += _HEADER.size + 4 * count
    return samples


def _from_protobuf(data: bytes) -> list[Sample]:
    from google.protobuf.message import DecodeError

    try:
        found = _message_class().FromString(data).samples
    except DecodeError:
        found = []
    if not found:
        raise ValueError("a datagram is not in the format protobuf")
    return [
        _sample(
            [next((float(given) for _, given in value.ListFields()), math.nan) for value in sample.values],
            sample.sequence if sample.HasField("sequence") else None,
            sample.ts_origin.sec,
            sample.ts_origin.nsec,
        )
        for sample in found
        if sample.type == _PROTOBUF_DATA
    ]


@cache
def _message_class() -> Any:
    """The fields of VILLASnode's schema that we use. Built here, so that no generated code ties us to one version."""
    from google.protobuf import descriptor_pb2, message_factory

    kinds = descriptor_pb2.FieldDescriptorProto
    schema = {
        "Timestamp": [("sec", 1, "UINT32"), ("nsec", 2, "UINT32")],
        "Value": [("f", 1, "DOUBLE"), ("i", 2, "INT64"), ("b", 3, "BOOL")],
        "Sample": [
            ("type", 1, "INT32"),
            ("sequence", 2, "UINT64"),
            ("ts_origin", 3, "Timestamp"),
            ("values", 100, "Value"),
        ],
        "Message": [("samples", 1, "Sample")],
    }
    file = descriptor_pb2.FileDescriptorProto(name="gridloop_samples.proto", package="gridloop")
    for name, fields in schema.items():
        message = file.message_type.add(name=name)
        for field, number, kind in fields:
            label = kinds.LABEL_REPEATED if field in ("values", "samples") else kinds.LABEL_OPTIONAL
            typed = (
                {"type": "TYPE_MESSAGE", "type_name": f".gridloop.{kind}"}
                if kind in schema
                else {"type": f"TYPE_{kind}"}
            )
            message.field.add(name=field, number=number, label=label, **typed)
    return message_factory.GetMessages([file])["gridloop.Message"]
