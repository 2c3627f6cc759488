"""Gridloop's own file of blocks, vehicles and shared rows, format 1."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator, model_validator
from scipy import sparse

from controllers.milp.block import Block
from controllers.milp.expressions import Linear
from controllers.milp.problem import BlockProblem
from controllers.milp.vehicles import Vehicles
from grid_models.errors import InputError, Problems, suggest
from grid_models.tables.table import Number, Positive, Table, Text, Whole

MOST_ENTRIES = 30_000_000
"""Variables and coefficients together. A short file can ask for many, so they are counted before they are made."""
MOST_BLOCKS = 20_000
LARGEST = 1e12


def _array(value: Any, depth: int, infinite: bool = False, truth: bool = False) -> np.ndarray:
    cells = np.array(value, object)
    kinds = {int, float, bool} if truth else {int, float}
    if cells.ndim > depth or not cells.size or not set(map(type, cells.flat)) <= kinds:
        one = "true or false" if truth else "a number"
        forms = f"{one} or a list of them" if depth == 1 else f"{one}, a list of them, or a list of equally long lists"
        raise ValueError(f"it must be {forms}, not {repr(value)[:60]}")
    if not all(abs(cell) <= LARGEST or (infinite and abs(cell) == np.inf) for cell in cells.flat):
        raise ValueError(f"its numbers must be between -{LARGEST:g} and {LARGEST:g}, and not NaN")
    if truth and not set(cells.flat) <= {0, 1}:
        raise ValueError("it must hold only true and false, or 1 and 0")
    return cells.astype(float)


def _factor(value: Any) -> Any:
    if not isinstance(value, dict):
        return _array(value, 2)
    if set(value) != {"size", "rows", "columns", "values"}:
        raise ValueError("a sparse matrix has the keys size, rows, columns and values, and no others")
    size, rows, columns, values = (_array(value[key], 1).ravel() for key in ("size", "rows", "columns", "values"))
    index = np.concatenate([size, rows, columns])
    if len(size) != 1 or not len(rows) == len(columns) == len(values) or (index % 1).any() or index.min() < 0:
        raise ValueError("size must be one whole number, and rows and columns a whole number from 0 for each value")
    if not rows.max() < size[0] <= MOST_ENTRIES:
        raise ValueError(f"size must be above every row, which count from 0, and at most {MOST_ENTRIES:,}")
    return sparse.coo_array((values, (rows.astype(int), columns.astype(int))), (int(size[0]), int(columns.max()) + 1))


Values = Annotated[Any, PlainValidator(lambda value: _array(value, 1))]
Sides = Annotated[Any, PlainValidator(lambda value: _array(value, 1, infinite=True))]
Matrix = Annotated[Any, PlainValidator(lambda value: _array(value, 2))]
Flags = Annotated[Any, PlainValidator(lambda value: _array(value, 1, truth=True))]
FlagMatrix = Annotated[Any, PlainValidator(lambda value: _array(value, 2, truth=True))]
Factor = Annotated[Any, PlainValidator(_factor)]
Count = Annotated[Whole, Field(ge=1, le=MOST_ENTRIES)]


class LimitsTable(Table):
    lower: Sides | None = None
    upper: Sides | None = None
    equal: Values | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if (self.equal is None) == (self.lower is None and self.upper is None):
            raise ValueError("give lower, upper or both, or else equal")
        return self

    def sides(self) -> tuple[Any, Any]:
        return (self.lower, self.upper) if self.equal is None else (self.equal, self.equal)


class ConstraintTable(LimitsTable):
    terms: dict[str, Factor] = Field(min_length=1)


class VariableTable(Table):
    size: Count = 1
    lower: Sides | None = 0.0
    upper: Sides | None = None
    integer: bool = False
    cost: Values = 0.0


class BlockTable(Table):
    name: Text
    variables: dict[str, VariableTable] = Field(min_length=1)
    constraints: list[ConstraintTable] = Field(default_factory=list)
    contributes: dict[str, Annotated[dict[str, Factor], Field(min_length=1)]] = Field(default_factory=dict)
    fixed_cost: Number = 0.0


class VehiclesTable(Table):
    name: Text
    slots: Annotated[Whole, Field(ge=1, le=2000)]
    slot_h: Positive
    price_per_mwh: Matrix
    max_kw: Values
    required_kwh: Values
    capacity_kwh: Values
    initial_kwh: Values | None = None
    min_kwh: Values | None = None
    min_kw: Values | None = None
    v2g: Flags | None = None
    sell_price_per_mwh: Matrix | None = None
    charge_efficiency: Values | None = None
    discharge_efficiency: Values | None = None
    available: FlagMatrix | None = None
    missed_price_per_kwh: Sides | None = None
    node: Values | None = None
    contributes: dict[str, Matrix] = Field(default_factory=dict)


class FileTable(Table):
    format: Annotated[Literal[1], BeforeValidator(lambda value: 1 if value == "1" else value)]
    rows: dict[str, LimitsTable] = Field(default_factory=dict)
    block: list[BlockTable] = Field(default_factory=list, max_length=MOST_BLOCKS)
    vehicles: list[VehiclesTable] = Field(default_factory=list, max_length=MOST_BLOCKS)


class _Budget:
    def __init__(self) -> None:
        self.left = MOST_ENTRIES

    def spend(self, entries: float) -> None:
        if entries > self.left:
            raise InputError(f"the problem exceeds {MOST_ENTRIES:,} variables and coefficients. Make it smaller.")
        self.left -= int(entries)


def read(document: dict[str, Any], place: str) -> BlockProblem:
    if "grid" in document:
        raise InputError(f"{place}this is a scenario, not a problem file. Start it with gridloop run.")
    table = FileTable.parse(document, place)
    problems = Problems()
    budget = _Budget()
    blocks = []
    for number, block in enumerate(table.block, 1):
        with problems.collect(f"{place}block[{number}]."):
            blocks.append(_block(block, budget))
    for number, fleet in enumerate(table.vehicles, 1):
        with problems.collect(f"{place}vehicles[{number}]: "):
            blocks.append(_vehicles(fleet, budget))
    problems.raise_any()
    with _at(place):
        rows = {name: len(amount) for block in blocks for name, amount in block.contributions.items()}
        budget.spend(sum(rows.values()) * len(blocks) / 10)
        return BlockProblem(blocks, {name: limits.sides() for name, limits in table.rows.items()})


@contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(*(place + problem for problem in error.problems)) from None


def _block(table: BlockTable, budget: _Budget) -> Block:
    block = Block(table.name)
    block.minimise(table.fixed_cost)
    for name, variable in table.variables.items():
        with _at(f"variables.{name}: "):
            budget.spend(3 * variable.size)
            lower = -np.inf if variable.lower is None else variable.lower
            upper = np.inf if variable.upper is None else variable.upper
            x = block.variable(name, variable.size, lower=lower, upper=upper, integer=variable.integer)
            block.minimise(x * _fitting(variable.cost, len(x), "cost"))
    for number, constraint in enumerate(table.constraints, 1):
        with _at(f"constraints[{number}]: "):
            total = _sum(block, constraint.terms, budget)
            lower, upper = constraint.sides()
            if constraint.equal is not None:
                block.require(total == _fitting(lower, len(total), "equal"))
                continue
            if lower is not None:
                block.require(total >= _fitting(lower, len(total), "lower"))
            if upper is not None:
                block.require(total <= _fitting(upper, len(total), "upper"))
    for row, terms in table.contributes.items():
        with _at(f"contributes.{row}: "):
            block.contribute(row, _sum(block, terms, budget))
    return block


def _fitting(values: Any, length: int, key: str) -> Any:
    if np.size(values) not in (1, length):
        raise InputError(f"{key} has {np.size(values)} numbers. Give one, or {length}.")
    return values


def _sum(block: Block, terms: dict[str, Any], budget: _Budget) -> Linear:
    """A number scales each entry of its variable, a list makes one row of them, and a matrix several."""
    parts = []
    for name, factor in terms.items():
        if name not in block.columns:
            raise InputError(f"'{name}' is not a variable of this block. {suggest(name, block.columns)}")
        x = block[name]
        if sparse.issparse(factor) and factor.shape[1] <= len(x):
            budget.spend(factor.shape[0] * np.unique(factor.row, return_counts=True)[1].max())
            factor.resize((factor.shape[0], len(x)))
        else:
            budget.spend(factor.size if factor.ndim else len(x))
        with _at(f"{name}: "):
            parts.append(factor @ x if factor.ndim else factor * x)
    if len({len(part) for part in parts}) > 1:
        heights = ", ".join(f"{name} {len(part)}" for name, part in zip(terms, parts, strict=True))
        raise InputError(f"the terms make different numbers of rows ({heights}). Give each a matrix of one height.")
    return sum(parts[1:], parts[0])


def _vehicles(table: VehiclesTable, budget: _Budget) -> Vehicles:
    given = {key: value for key, value in table if value is not None and key != "contributes"}
    per_slot = ("price_per_mwh", "sell_price_per_mwh", "available")
    count = max(np.size(value) for key, value in given.items() if key not in per_slot)
    node = np.clip(given.get("node", 0), 0, None).astype(np.int64).ravel()
    crowd = count if len(node) == 1 else np.unique(node, return_counts=True)[1].max()
    nodes = max([int(node.max()) + 1, *(matrix.shape[-1] for matrix in table.contributes.values() if matrix.ndim)])
    budget.spend(table.slots * (12 * count + 3 * nodes * float(crowd)))
    fleet = Vehicles(**given, nodes=nodes)
    for row, matrix in table.contributes.items():
        if matrix.ndim and matrix.shape[-1] != nodes:
            raise InputError(f"contributes.{row} has {matrix.shape[-1]} columns. Give one for each of {nodes} nodes.")
        budget.spend(table.slots * max(matrix.size, nodes))
        fleet.contribute(row, fleet.through(np.atleast_2d(matrix * np.ones(nodes))))
    return fleet
