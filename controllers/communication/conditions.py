"""What the network is like: its faults, its shape and its budget."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from grid_models.tables.table import Lowered, NonNegative, Number, Share, Table, Whole

MOST_DELAY = 1000

Topology = Annotated[Literal["star", "feeder-tree", "ring", "random", "complete", "custom"], Lowered]


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _graphs(value: Any) -> Any:
    """One list of pairs, or several, as several."""
    if value is None:
        return None
    form = 'write pairs of device names or bus numbers, as [["coordinator", 3], [3, "ev1"]]'
    value = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(value, list | tuple) or not value:
        raise ValueError(form)
    several = isinstance(first := value[0], list | tuple) and bool(first) and isinstance(first[0], list | tuple)
    graphs = value if several else [value]
    for graph in graphs:
        for pair in graph if isinstance(graph, list | tuple) else [graph]:
            if not isinstance(pair, list | tuple) or len(pair) != 2 or {type(end) for end in pair} - {int, str}:
                raise ValueError(f"{pair!r:.60} is not a link: {form}")
            if pair[0] == pair[1]:
                raise ValueError(f"{pair!r:.60} links a node to itself. Remove it")
    return graphs


def _in_rounds(value: Any) -> Any:
    if isinstance(value, str) and value.strip()[-1:].isalpha():
        raise ValueError(
            f"{value!r:.60} is not a number of rounds. Divide the latency by the time of one round: "
            "0.1 makes a tenth of the messages one round late, and 2 makes all two rounds late"
        )
    return value


Rounds = Annotated[NonNegative, Field(le=MOST_DELAY), BeforeValidator(_in_rounds)]


class Conditions(Table):
    loss: Share = 0.0
    """The share of messages that each link loses."""
    burst: Annotated[Number, Field(ge=1)] = 1.0
    """The mean number of rounds that a link stays down, if more than chance alone gives."""
    delay: Rounds = 0.0
    """The mean delay in rounds: its whole part for every message, and one more for the share that its fraction says."""
    jitter: Annotated[Whole, Field(ge=0, le=MOST_DELAY)] = 0
    """Up to this many rounds more, all equally likely. Messages then overtake one another."""
    topology: Annotated[list[Topology], BeforeValidator(_listed), Field(min_length=1)] | None = None
    """Several take turns. None leaves the choice to the method."""
    links: Annotated[list[list[tuple[int | str, int | str]]] | None, BeforeValidator(_graphs)] = None
    """The graphs of the custom topology."""
    directed: bool = False
    """Whether rings and custom links carry messages one way only."""
    degree: Annotated[Number, Field(ge=2, le=1000)] = 4.0
    """The mean number of neighbours in a random graph."""
    change_every: Annotated[Whole, Field(ge=1)] = 1
    """The rounds for which each of several graphs holds."""
    slowest_clock: Annotated[Number, Field(ge=1, le=1000)] = 1.0
    """Each agent wakes once in its own period, which lies between one round and this many."""
    rounds: Annotated[Whole, Field(ge=1)] | None = None
    """The budget of one step."""

    @model_validator(mode="after")
    def _links_match_topology(self) -> Self:
        if self.topology is not None and ("custom" in self.topology) != (self.links is not None):
            raise ValueError('links and topology = "custom" go together. Give both, or links alone')
        return self

    @property
    def shapes(self) -> list[str]:
        """The topologies that were asked for, if any."""
        return list(self.topology or (["custom"] if self.links else []))
