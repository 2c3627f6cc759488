"""What crosses a transport: one line of JSON. docs/transports.md describes it."""

import json
from base64 import b64decode, b64encode
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict

from grid_models.errors import InputError

MOST_BYTES = 64 * 2**20
DEVICES = "devices"
"""The key of the part of a body that passes between a group and its devices, and not the coordinator."""
ANY = -1
"""In a shape: any length but zero."""

Body = dict[str, Any]
Shapes = Mapping[str, tuple[int, ...]]


class Packet(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid")

    version: Literal[2] = 2
    kind: str
    group: str
    run: str = ""
    """Random, so that nothing of another run is taken for this one's."""
    number: int = 0
    """Rises with each call of a run. An answer repeats its call's."""
    step: int = 0
    round: int = 0
    body: Body

    def encoded(self) -> bytes:
        """Raises `InputError` if it is too large."""
        data = dump(dict(self))
        if len(data) > MOST_BYTES:
            raise InputError(
                f"communication.groups: a message of {self.group} passes {MOST_BYTES >> 20} MB. Make smaller groups."
            )
        return data

    @classmethod
    def decoded(cls, data: bytes) -> "Packet":
        """Raises `ValueError` if it is too large, malformed, or of another version."""
        if len(data) > MOST_BYTES:
            raise ValueError("it is too large")
        plain = load(data)
        if "version" not in plain:
            raise ValueError("it has no version")
        return cls.model_validate(plain)


def dump(body: Body) -> bytes:
    return json.dumps(body, default=_plain, separators=(",", ":")).encode()


def load(data: bytes) -> Body:
    """Raises `ValueError` unless it is a JSON object."""
    try:
        body = json.loads(data, object_hook=_array)
    except (TypeError, RecursionError) as error:
        raise ValueError(f"it cannot be read ({type(error).__name__})") from None
    if not isinstance(body, dict):
        raise ValueError("it is no JSON object")
    return body


def require(body: Body, shapes: Shapes) -> None:
    """Raises `ValueError` unless `body` has finite numbers in these shapes, which compiled code takes on trust."""
    for key, shape in shapes.items():
        value = body.get(key)
        if not isinstance(value, np.ndarray if shape else float) or not _fits(np.shape(value), shape):
            raise ValueError(f"{key} must be numbers in the shape {shape}")
        if not np.isfinite(value).all():
            raise ValueError(f"{key} must be finite")


def _fits(shape: tuple[int, ...], wanted: tuple[int, ...]) -> bool:
    return shape == wanted or (
        len(shape) == len(wanted) and all(a == b or (a and b == ANY) for a, b in zip(shape, wanted, strict=True))
    )


def _plain(value: np.ndarray | np.generic) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    return {"shape": value.shape, "float64": b64encode(value.astype("<f8").tobytes()).decode()}


def _array(plain: Body) -> Any:
    if plain.keys() != {"shape", "float64"}:
        return plain
    return np.frombuffer(b64decode(plain["float64"], validate=True), "<f8").astype(float).reshape(plain["shape"])
