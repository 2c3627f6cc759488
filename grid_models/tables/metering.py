"""The `[metering]` table."""

import re
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from grid_models.arrays import Bools
from grid_models.errors import InputError, Problems
from grid_models.labels import Labels
from grid_models.tables.table import NonNegative, Seconds, Share, Table
from grid_models.timeline import DAY_S

if TYPE_CHECKING:
    from grid_models.grids import Grid

_BRANCH = re.compile(r"(line|trafo3w|trafo)[ :_-]\s*(-?\d{1,18})")
_SHARE_STREAM = 0x6D657465
"""Sets the draw of the metered buses apart from all others of the same seed."""


def _is_label(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool) and abs(int(value)) < 2**62


class MeteringTable(Table):
    buses: list[int | str] | None = None
    """Labels or names. With neither this nor `share`, every bus has a meter."""
    share: Share | None = None
    branches: Literal["transformers", "all"] | list[str] | None = None
    """By default all of them if every bus has a meter, and else the transformers."""
    voltage_noise: NonNegative = 0.0
    power_noise: NonNegative = 0.0
    """Standard deviations, as shares of the reading. That of the power holds for loadings too."""
    delay: Seconds = Field(default=0.0)

    @field_validator("buses", mode="before")
    @classmethod
    def _listed_buses(cls, buses: Any) -> Any:
        if buses is None:
            return None
        if not isinstance(buses, list | tuple | np.ndarray) or not all(
            _is_label(bus) or isinstance(bus, str) for bus in buses
        ):
            raise ValueError('it must list labels or names of buses, as in [3, 17, "Bus 40"]')
        return [bus if isinstance(bus, str) else int(bus) for bus in buses]

    @field_validator("branches", mode="before")
    @classmethod
    def _listed_branches(cls, branches: Any) -> Any:
        if branches is None:
            return None
        if isinstance(branches, str) and branches.strip().lower() in ("transformers", "all"):
            return branches.strip().lower()
        if isinstance(branches, list | tuple):
            texts = [f"line {one}" if _is_label(one) else str(one).strip().lower() for one in branches]
            found = [match for text in texts if (match := _BRANCH.fullmatch(text))]
            if len(found) == len(texts):
                return [f"{match[1]} {int(match[2])}" for match in found]
        raise ValueError('write "transformers", "all", or a list such as ["trafo 0", "line 3"]')

    @field_validator("voltage_noise", "power_noise")
    @classmethod
    def _is_a_share(cls, noise: float, info: Any) -> float:
        if noise > (most := 0.05 if info.field_name == "voltage_noise" else 0.5):
            raise ValueError(
                f"it is a share of the reading, and at most {most:g}. For {noise:g} %, write {noise / 100:g}"
            )
        return noise

    @field_validator("delay")
    @classmethod
    def _within_a_day(cls, delay_s: float) -> float:
        if not 0 <= delay_s <= DAY_S:
            raise ValueError('it must lie between "0s" and "24h"')
        return delay_s

    @model_validator(mode="after")
    def _one_choice_of_buses(self) -> Self:
        if self.buses is not None and self.share is not None:
            raise ValueError("buses and share both say which buses have a meter. Remove one")
        return self

    def place(self, grid: "Grid", seed: int) -> tuple[Bools, Bools]:
        """Whether each terminal and each branch of the grid's network has a meter."""
        network = grid.network()
        problems = Problems()
        labels = network.buses.tolist() if self.buses is None else []
        for bus in self.buses or ():
            with problems.collect("metering.buses: "):
                labels.append(grid.bus_named(bus) if isinstance(bus, str) else bus)
                Labels.of(network).positions(labels[-1:])
        if self.share is not None:
            # One order for every share, so that a sweep only ever adds meters.
            order = np.random.default_rng([seed, _SHARE_STREAM]).permutation(grid.supplied_buses)
            labels = order[: max(round(self.share * len(order)), self.share > 0)].tolist()
        with problems.collect("metering.branches: "):
            branches = self._branches(network.branch_kind.tolist(), network.branch_index.tolist())
        problems.raise_any()
        return np.isin(network.buses, labels), branches

    def _branches(self, kinds: list[str], labels: list[int]) -> Bools:
        chosen = self.branches
        if chosen is None:
            chosen = "all" if self.buses is None and self.share is None else "transformers"
        if isinstance(chosen, str):
            return np.array([chosen == "all" or kind.startswith("trafo") for kind in kinds], bool)
        names = [f"{kind} {label}" for kind, label in zip(kinds, labels, strict=True)]
        known = set(names)
        if unknown := [name for name in chosen if name not in known]:
            raise InputError(*(f"the grid has no {name}. Use a label of net.{name.split()[0]}." for name in unknown))
        return np.isin(names, chosen)
