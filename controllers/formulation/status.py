"""How a step's plan came about. The values are those of the `status` column in the results."""

from enum import StrEnum


class Status(StrEnum):
    OPTIMAL = "optimal"
    """Within the requested gap of a proven bound."""
    LOCAL_OPTIMUM = "local optimum"
    """Optimal once each battery, and each meter at which export pays more than import, has a direction in each slot."""
    ROUNDED = "rounded"
    """On/off devices can follow it, and its gap is above the requested one."""
    FEASIBLE = "feasible"
    """Within its model's limits, but with a gap above the requested one, or with no proof of the least violation."""
    OVERLOADED = "overloaded"
    """A unit commitment that breaks a limit in the AC power flow."""
    ADAPTED = "adapted"
    """The published contraction had no solution, and the adaptive one made the plan."""
    CONVERGED = "converged"
    """A published algorithm met its own stopping rule."""
    SETTLED = "settled"
    """The buildings' relaxed schedules stopped changing."""
    OPEN_LOOP = "open loop"
    """The rest of a plan that was made once, with no feedback."""
    UNCHECKED = "unchecked"
    """From a rule or a protocol that the AC power flow has not checked."""
    UNCONTROLLED = "uncontrolled"
    """What the devices are expected to do with no set-points."""
    IDLE = "idle"
    """There was no device to plan for."""
    ROUND_LIMIT = "round limit"
    """The rounds ran out."""
    DEADLINE = "deadline"
    """The wall-clock time ran out."""
    PARTIAL = "partial"
    """Some devices could not be reached, and the others were planned around them."""
    NO_CONTACT = "no contact"
    """No device answered."""
    FOLLOWING = "following"
    """Between two plans: the devices keep the plan's set-points."""
    CORRECTED = "corrected"
    """Between two plans: some set-points were moved to keep the limits."""
    FALLBACK = "fallback"
    """The method failed, so the devices follow the last plan or their safe rule."""

    @property
    def solved(self) -> bool:
        """Whether the method reached an optimum of its convex problem."""
        return self in (Status.OPTIMAL, Status.LOCAL_OPTIMUM)

    @property
    def keeps_limits(self) -> bool:
        """Whether the plan has passed the AC check, so that the safety filter can be skipped."""
        return self.solved or self in (Status.ROUNDED, Status.FEASIBLE)
