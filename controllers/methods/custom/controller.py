"""The class that a user's own controller derives from."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from grid_models.user_code import UserClasses

if TYPE_CHECKING:
    from controllers.methods.custom.view import View

SetPoints = Mapping[str, float | tuple[float, float]]
CONTROLLERS = UserClasses("gridloop.Controller or gridloop.Agent", "gridloop.controllers")


class Controller(ABC):
    """The base class of a controller that you write.

    Give the name of your class as `control.method`, and its arguments as `control.options`. One object lives through a
    run, so it can remember earlier steps.
    """

    def __init_subclass__(cls, **keys: Any) -> None:
        super().__init_subclass__(**keys)
        CONTROLLERS.add(cls)

    @abstractmethod
    def step(self, view: "View") -> SetPoints:
        """Decide on the coming interval.

        Args:
            view: The devices, measurements, prices and limits at its start.

        Returns:
            Set-points by device name, each in kW or as a pair (kW, kvar). Consumption is positive. Devices that are
            left out behave as they would without a controller.
        """
