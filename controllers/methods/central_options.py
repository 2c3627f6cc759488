"""The options of `central`, apart from it so that reading them does not import cvxpy."""

from typing import Annotated, Literal

from grid_models.tables.table import Lowered, Table


class CentralOptions(Table):
    solver: Annotated[Literal["highs", "clarabel", "scs"], Lowered] | None = None
    """By default HiGHS for a linear problem and Clarabel for any other."""
