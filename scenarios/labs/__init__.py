"""The labs: nine notebooks, and the self-check that they call. See docs/labs.md."""

from typing import TYPE_CHECKING

from grid_models.lazy_exports import on_first_use

if TYPE_CHECKING:
    from scenarios.labs.judging import WrongAnswer
    from scenarios.labs.questions import check

__all__ = ["WrongAnswer", "check"]

__getattr__ = on_first_use(__name__, {"WrongAnswer": "scenarios.labs.judging", "check": "scenarios.labs.questions"})
