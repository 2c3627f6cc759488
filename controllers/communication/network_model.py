"""A user's model of the network, which decides each message's delay and loss."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import Any

from pydantic import Field

from controllers.communication.conditions import MOST_DELAY
from grid_models.errors import InputError, suggest
from grid_models.tables.table import File, Table
from grid_models.user_code import UserClasses, arguments_table, failure

NETWORK_MODELS = UserClasses("gridloop.NetworkModel", "gridloop.network_models")


@dataclass(frozen=True)
class Transmission:
    """A message as a `NetworkModel` sees it. docs/communication.md describes the fields."""

    time_s: float
    round: int
    topic: str
    sender: str
    receiver: str
    sender_bus: int | None
    receiver_bus: int | None
    bytes: int
    hops: int


class NetworkModel(ABC):
    """The base class of a network that you model, or ask a network simulator about. See docs/communication.md.

    The `parameters` of `[communication.network]` are the arguments of your class. One object lives through a run.

    Attributes:
        timeout_rounds: For how many rounds a coordinator repeats a call. A message that takes longer is lost.
    """

    timeout_rounds: int = 20

    def __init_subclass__(cls, **keys: Any) -> None:
        super().__init_subclass__(**keys)
        NETWORK_MODELS.add(cls)

    @abstractmethod
    def delay(self, message: Transmission) -> float | None:
        """How many rounds the message takes, or None if it is lost. Below 1, it arrives within its own round.

        Args:
            message: It has `time_s`, the start of the control step in seconds since 1970 UTC, and the `round` within
                that step; the `topic`; the names `sender` and `receiver`, and their `sender_bus` and `receiver_bus`;
                its size in `bytes`; and the `hops` of its route.
        """


def rounds_late(model: NetworkModel, message: Transmission) -> int | None:
    """The model's decision, checked. None for a message that is lost."""
    name = f"{type(model).__name__}.delay"
    try:
        delay = model.delay(message)
    except Exception as error:
        raise InputError(f"{name}: it failed. Correct {failure(error)}") from error
    if delay is None:
        return None
    if isinstance(delay, bool) or not isinstance(delay, Real) or not float(delay) >= 0:
        raise InputError(f"{name}: it gave {delay!r:.60}. Return a number of rounds from 0, or None for a loss.")
    return math.floor(delay) if delay < model.timeout_rounds + 1 else None


def check_network_model(model: object) -> None:
    if not isinstance(model, NetworkModel):
        raise InputError(f"network: {model!r:.60} is no network model. Give an object of a gridloop.NetworkModel.")
    if type(model.timeout_rounds) is not int or not 1 <= model.timeout_rounds <= MOST_DELAY:
        raise InputError(f"{type(model).__name__}.timeout_rounds: make it a whole number from 1 to {MOST_DELAY}.")


class NetworkTable(Table):
    """`[communication.network]`."""

    model: str
    file: File | None = None
    parameters: dict[str, Any] = Field(default_factory=dict)

    def build(self) -> NetworkModel:
        if (kind := NETWORK_MODELS.find(self.model, self.file)) is None:
            remedy = suggest(self.model, names) if (names := NETWORK_MODELS.names()) else "Give its file."
            raise InputError(f"model: there is no network model '{self.model}'. {remedy}")
        arguments = dict(arguments_table(kind).parse(self.parameters, "parameters"))
        try:
            model: NetworkModel = kind(**arguments)
        except Exception as error:
            raise InputError(f"{kind.__name__} cannot be made. Correct {failure(error)}") from error
        check_network_model(model)
        return model
