"""The grid's `measurements` message: the last interval's voltages, powers and loadings."""

from typing import Any, ClassVar

from grid_models.messages.message import Message, Number, Readings


class GridReadings(Message):
    """What a controller needs of the message, in which any part may be missing. NaN is a missing reading.

    Arrays over buses are in the order of `net.bus`.
    """

    attribute: ClassVar[str] = "measurements"

    converged: bool = True
    """Whether the interval's power flow had a solution."""
    vm_pu: Readings | None = None
    va_degree: Readings | None = None
    p_kw: Readings | None = None
    q_kvar: Readings | None = None
    """Consumed at each bus, by the controlled devices too."""
    loading_percent: Readings | None = None
    """Of the lines, and then the transformers."""
    losses_kw: Number | None = None
    import_kw: Number | None = None
    """Drawn from the external grids."""
    lines_out: list[int] = []  # noqa: RUF012
    """The labels of the lines that were switched out."""
    cut_off: list[int] = []  # noqa: RUF012
    """The labels of the buses that those outages left without supply."""
    taps: Readings | None = None
    capacitor_steps: Readings | None = None
    """In the order of the grid's tap changers and of its switched capacitors."""
    hunting: list[int] = []  # noqa: RUF012
    """The places among all of those, tap changers first, of the ones that did not come to rest."""
    terminal_vm_pu: Readings | None = None
    terminal_p_kw: Readings | None = None
    terminal_q_kvar: Readings | None = None
    """Of an unbalanced grid, by the terminals of its network. A bus's own readings are their mean and their sums."""
    phase_vm_pu: Readings | None = None
    """Of an unbalanced grid: to earth, for each phase that a bus has, bus by bus."""
    unbalance_percent: Readings | None = None
    """Of an unbalanced grid, by bus. A bus with fewer than three phases has no reading."""
    measured: "GridReadings | None" = None
    """With an outside plant, what was really measured. The rest is our model's, and a controller does not use it."""
    stale: bool = False
    """Whether the outside plant has given no reading for too long."""


class OutsideReport(Message):
    """What the links to an outside plant tell the recorder about one interval."""

    attribute: ClassVar[str] = "measurements"

    readings: dict[str, list[Any]]
    """Rows of the table `readings`, by column."""
    counts: dict[str, int]
    """Of samples, since the start of the run."""
    notices: dict[str, str]


class GridResults(GridReadings):
    """The message with all that a recorder needs, as the grid simulator sends it."""

    converged: bool
    vm_pu: Readings
    loading_percent: Readings
    losses_kw: Number
    import_kw: Number
    cut_off: list[int]
    outside: OutsideReport | None = None


class OrderedPositions(Message):
    """What a controller that plans tap changers and capacitors tells the grid. NaN leaves one where it is."""

    attribute: ClassVar[str] = "positions"

    taps: Readings | None = None
    capacitor_steps: Readings | None = None
    """As in `GridReadings`."""
