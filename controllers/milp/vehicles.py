"""A fleet of switched chargers: many small blocks, held as arrays."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from controllers.milp.block import Block
from controllers.milp.expressions import Linear
from controllers.milp.problem import Solution
from grid_models.arrays import Floats
from grid_models.errors import InputError


class Vehicles(Block):
    """The vehicles of Vujanic et al., "A decomposition method for large scale MILPs", (13) and (15).

    In each slot a vehicle rests, charges at `max_kw` or, with `v2g`, discharges at `max_kw`. Arguments have one value
    or one per vehicle; `price_per_mwh`, `sell_price_per_mwh` and `available` broadcast to `(vehicles, slots)`. Beyond
    the paper are `min_kw`, `missed_price_per_kwh`, and that a vehicle which starts outside `min_kwh` and `capacity_kwh`
    may stay there, but goes no further out.

    To shared rows contribute the variable `total_kw`, `(nodes, slots)`, and nothing else: `fleet["total_kw"]`, or
    `fleet.through(matrix)`.

    Args:
        name: The block's key in a solution.
        slots: The number of slots.
        slot_h: The length of a slot, in hours.
        price_per_mwh: The price of charging, in currency per MWh.
        max_kw: The charger's rating, in kW.
        required_kwh: The battery's level that is due after the last slot, in kWh.
        capacity_kwh: Its highest level, in kWh.
        initial_kwh: Its level before the first slot, in kWh.
        min_kwh: Its lowest level, in kWh.
        min_kw: The least power while charging, in kW. A vehicle then charges anywhere from there to `max_kw`, and
            cannot discharge. By default `max_kw`.
        v2g: Whether the vehicle can discharge into the grid.
        sell_price_per_mwh: What discharging earns, in currency per MWh. By default `price_per_mwh`.
        charge_efficiency: The share of the energy drawn that reaches the battery, above 0 and at most 1.
        discharge_efficiency: The share of the energy taken from the battery that reaches the grid, likewise.
        available: Whether the vehicle is plugged in.
        missed_price_per_kwh: The price of ending below `required_kwh`, in currency per kWh. Infinite forbids it.
        node: The vehicle's row in `total_kw`, from 0.
        nodes: The number of rows of `total_kw`. By default the highest `node` + 1.
    """

    def __init__(
        self,
        name: str,
        *,
        slots: int,
        slot_h: float,
        price_per_mwh: ArrayLike,
        max_kw: ArrayLike,
        required_kwh: ArrayLike,
        capacity_kwh: ArrayLike,
        initial_kwh: ArrayLike = 0.0,
        min_kwh: ArrayLike = 0.0,
        min_kw: ArrayLike | None = None,
        v2g: ArrayLike = False,
        sell_price_per_mwh: ArrayLike | None = None,
        charge_efficiency: ArrayLike = 1.0,
        discharge_efficiency: ArrayLike = 1.0,
        available: ArrayLike = True,
        missed_price_per_kwh: ArrayLike = np.inf,
        node: ArrayLike = 0,
        nodes: int | None = None,
    ) -> None:
        super().__init__(name)
        least_kw = max_kw if min_kw is None else min_kw
        given = (max_kw, least_kw, required_kwh, capacity_kwh, initial_kwh, min_kwh, v2g, node)
        more = (charge_efficiency, discharge_efficiency, missed_price_per_kwh)
        selling = price_per_mwh if sell_price_per_mwh is None else sell_price_per_mwh
        try:
            each = np.array(np.broadcast_arrays(*(np.ravel(value) for value in (*given, *more))), float)
            self.shape = (each.shape[1], slots)
            self.buy, self.sell = (np.broadcast_to(p, self.shape) * (slot_h / 1e3) for p in (price_per_mwh, selling))
            """`(vehicles, slots)`: the price of one kW for one slot."""
            self.available = np.array(np.broadcast_to(available, self.shape), bool, order="C")
        except ValueError:
            raise InputError(
                f"Vehicles '{name}': the lists differ in length. Give one value or one per vehicle, and for prices "
                f"and availability one per slot ({slots}) or a list of those per vehicle."
            ) from None
        self.max_kw, self.min_kw, self.required_kwh, capacity, self.initial_kwh, floor = each[:6]
        self.v2g = each[6] != 0
        self.node = each[7].astype(np.int64)
        self.missed_price = each[10]
        self.nodes = int(self.node.max(initial=0)) + 1 if nodes is None else nodes
        rules = {
            "its figures must be finite": np.isfinite(each[:10]).all(axis=0),
            "max_kw and slot_h must be above 0": (self.max_kw > 0) & (slot_h > 0),
            "min_kw must be from 0 to max_kw": (self.min_kw >= 0) & (self.min_kw <= self.max_kw),
            "min_kw and v2g do not go together": ~self.v2g | (self.min_kw == self.max_kw),
            "min_kwh must not exceed capacity_kwh": floor <= capacity,
            "efficiencies must be above 0 and at most 1": ((each[8:10] > 0) & (each[8:10] <= 1)).all(axis=0),
            "missed_price_per_kwh must not be negative": self.missed_price >= 0,
            f"node must be a whole number below {self.nodes}": np.isin(each[7], np.arange(self.nodes)),
        }
        if broken := [(rule, np.argmin(kept)) for rule, kept in rules.items() if not kept.all()]:
            raise InputError(*(f"Vehicles '{name}', vehicle {index + 1}: {rule}." for rule, index in broken))
        self.min_kwh = np.minimum(floor, self.initial_kwh)
        self.max_kwh = np.maximum(capacity, self.initial_kwh)
        self.gain_h = slot_h * each[8]
        self.drain_h = slot_h / each[9]
        """The kWh by which one kW for one slot fills or empties the battery."""
        self._model()

    def _model(self) -> None:
        """The same vehicles as rows, for the central solver and for the check of an answer."""
        vehicles, slots = self.shape
        owner = np.repeat(np.arange(vehicles), slots)
        charge = self.variable("charge", self.shape, upper=self.available, integer=True)
        drawn = self.min_kw[owner] * charge
        fed = Linear.of(0.0)
        if (band_kw := self.max_kw - self.min_kw).any():
            above = self.variable("above_min_kw", self.shape, upper=band_kw[:, None])
            self.require(above <= band_kw[owner] * charge)
            drawn += above
        if self.v2g.any():
            discharge = self.variable("discharge", self.shape, upper=self.available & self.v2g[:, None], integer=True)
            self.require(charge + discharge <= 1)
            fed = self.max_kw[owner] * discharge
        energy = self.variable("energy_kwh", self.shape, lower=self.min_kwh[:, None], upper=self.max_kwh[:, None])
        first = np.arange(len(owner)) % slots == 0
        before = energy[np.arange(len(owner)) - 1] * ~first + self.initial_kwh[owner] * first
        self.require(energy == before + self.gain_h[owner] * drawn - self.drain_h[owner] * fed)
        soft = np.isfinite(self.missed_price)
        most_kwh = np.maximum(self.required_kwh - self.min_kwh, 0)
        missed = self.variable("missed_kwh", vehicles, upper=np.where(soft, most_kwh, 0))
        self.require(energy[slots - 1 :: slots] + missed >= self.required_kwh)
        self.minimise(self.buy.ravel() * drawn - self.sell.ravel() * fed)
        self.minimise(np.where(soft, self.missed_price, 0) * missed)
        place = self.node[owner] * slots + np.arange(len(owner)) % slots
        adding = sparse.csr_array(
            (np.ones(len(owner)), (place, np.arange(len(owner)))), (self.nodes * slots, len(owner))
        )
        self.require(self.variable("total_kw", (self.nodes, slots), lower=-np.inf) == adding @ (drawn - fed))
        self._as_built = (self.size, len(self._conditions), len(self._costs))

    @property
    def separable(self) -> bool:
        """Whether nothing was added that the vehicles' own solvers do not know."""
        first = self.columns["total_kw"].flat[0]
        totals_only = all((use.columns[use.weights != 0] >= first).all() for use in self.contributions.values())
        return totals_only and self._as_built == (self.size, len(self._conditions), len(self._costs))

    def through(self, matrix: ArrayLike) -> Linear:
        """`matrix @ total_kw` in every slot, flat like a `(rows, slots)` array of limits.

        Args:
            matrix: `(rows, nodes)`: what one kW at each node adds to each row, in the row's unit per kW.
        """
        return sparse.kron(sparse.csr_array(matrix), sparse.eye_array(self.shape[1]), "csr") @ self["total_kw"]

    def power_kw(self, solution: Solution | None) -> Floats:
        """`(vehicles, slots)`: the powers in kW, with charging positive.

        Args:
            solution: The `solution` of a result. None raises `InputError`.
        """
        if solution is None:
            raise InputError(f"{self.name}: the solve found no solution. The result's status and notes say why.")
        values = solution[self.name]
        drawn = self.min_kw[:, None] * values["charge"] + values.get("above_min_kw", 0.0)
        return drawn - self.max_kw[:, None] * values.get("discharge", 0.0)

    def at_power(self, power_kw: Floats) -> Floats:
        """The block's vector for a schedule.

        Args:
            power_kw: `(vehicles, slots)`: the powers in kW, with charging positive.
        """
        drawn = np.maximum(power_kw, 0)
        fed = np.maximum(-power_kw, 0)
        change_kwh = self.gain_h[:, None] * drawn - self.drain_h[:, None] * fed
        energy = self.initial_kwh[:, None] + np.cumsum(change_kwh, axis=1)
        total = np.zeros((self.nodes, self.shape[1]))
        np.add.at(total, self.node, power_kw)
        values = {
            "charge": drawn > 0,
            "above_min_kw": np.maximum(drawn - self.min_kw[:, None], 0),
            "discharge": fed > 0,
            "energy_kwh": energy,
            "missed_kwh": np.maximum(self.required_kwh - energy[:, -1], 0),
            "total_kw": total,
        }
        return self.vector(values)
