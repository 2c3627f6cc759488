"""The class that a user's own controller derives from."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from grid_models.user_code import UserClasses

if TYPE_CHECKING:
    from controllers.methods.custom.view import View

SetPoints = Mapping[str, float | tuple[float, float]]
CONTROLLERS = UserClasses("controllers.Controller", "gridloop.controllers")


class Controller(ABC):
    """Its name is a `control.method`, and `control.options` are its arguments. One object lives through a run."""

    def __init_subclass__(cls, **keys: Any) -> None:
        super().__init_subclass__(**keys)
        CONTROLLERS.add(cls)

    @abstractmethod
    def step(self, view: "View") -> SetPoints:
        """kW, or (kW, kvar), by device name, for the coming interval. Devices left out follow their own rule."""
