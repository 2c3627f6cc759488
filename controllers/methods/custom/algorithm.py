"""The two classes that a user's own distributed algorithm derives from."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar

from controllers.methods.custom.controller import CONTROLLERS

if TYPE_CHECKING:
    from controllers.methods.custom.seats import AgentView, CoordinatorView, Inbox


class Coordinator(ABC):
    """The base class of the coordinator of a distributed algorithm that you write. It knows the grid, and no device.

    Each plan has a new object, which gets those of `control.options` that its constructor names.
    """

    @abstractmethod
    def round(self, grid: "CoordinatorView", inbox: "Inbox") -> None:
        """Act in one round, before the agents do. Call `grid.stop()` to end the plan.

        Args:
            grid: The linearised limits over the horizon, the AC correction, and `send`.
            inbox: What has arrived since the last round, as pairs of an agent's name and what it sent.
        """


class Agent(ABC):
    """The base class of a distributed algorithm that you write: what one device does with the messages that it gets.

    Give the name of your class as `control.method`. Each plan has a new object for each device, which gets those of
    `control.options` that its constructor names.

    Attributes:
        coordinator: Your subclass of `Coordinator`. Without one, the agents talk to their neighbours.
        most_rounds: The rounds after which a plan ends in any case.
    """

    coordinator: ClassVar[type[Coordinator] | None] = None
    most_rounds: ClassVar[int] = 1000

    def __init_subclass__(cls, **keys: Any) -> None:
        super().__init_subclass__(**keys)
        CONTROLLERS.add(cls)

    @abstractmethod
    def round(self, device: "AgentView", inbox: "Inbox") -> None:
        """Act in one round. The device follows the `device.schedule` that stands when the plan ends.

        Args:
            device: This agent's device, with its best response, its proximal step, and `send`.
            inbox: What has arrived since its last round, as pairs of the sender's name and what that sent.
        """
