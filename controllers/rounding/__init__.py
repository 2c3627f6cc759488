"""From a relaxed plan to one that on/off devices can follow."""

from controllers.rounding.receding import RecedingRounding
from controllers.rounding.search import round_plan

__all__ = ["RecedingRounding", "round_plan"]
