"""Building mixed-integer blocks, checking answers, and the central solver."""

import itertools

import numpy as np
import pytest
from scipy import sparse

from controllers import Block, BlockProblem, BlockResult, solve
from controllers.methods.milp_method import BlockMethod, checked_run
from controllers.milp.highs import HighsModel
from controllers.milp.result import gap_percent
from grid_models.errors import InputError


def pair():
    blocks = [Block("a"), Block("b")]
    for block, cost in zip(blocks, (2, 3), strict=True):
        on = block.variable("on", upper=1, integer=True)
        power = block.variable("power", upper=9)
        block.require(power >= 2 * on, power <= 5 * on)
        block.minimise(cost * power + on + 10)
        block.contribute("balance", power + 1)
    return BlockProblem(blocks, {"balance": (8, 8)})


def test_expressions_follow_numpy():
    rng = np.random.default_rng(0)
    block = Block("b")
    x = block.variable("x", 5)
    y = block.variable("y")
    values = rng.normal(size=6)
    matrix = sparse.coo_array(rng.random((3, 5)) * (rng.random((3, 5)) < 0.5))
    factor = rng.normal(size=5)
    for formula in (
        lambda x, y: 2 - factor * x / 4 + y,
        lambda x, y: matrix @ (x + 1) - matrix.toarray() @ x[::-1],
        lambda x, y: (x[1:] - x[:-1] + 3).sum() - x[[0, 0, 4]] + np.float64(2) * x[-1],
        lambda x, y: factor @ x + y * factor,
    ):
        expression = formula(x, y)
        assert expression.matrix(6) @ values + expression.constant == pytest.approx(formula(values[:5], values[5]))


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda block, x: block.require(0 <= x <= 1), "two conditions"),
        (lambda block, x: x * x, "not linear"),
        (lambda block, x: x + np.ones(2), "one length"),
        (lambda block, x: x + Block("other").variable("y"), "two blocks"),
        (lambda block, x: Block("other").minimise(x), "another block"),
        (lambda block, x: block.minimise(np.nan * x), "NaN"),
        (lambda block, x: block.variable("y", lower=2, upper=1), "no value"),
        (lambda block, x: (block.contribute("cup", x), BlockProblem([block], {"cap": (0, 1)})), "'cap'"),
        (lambda block, x: (block.minimise(-x), solve(BlockProblem([block], {}))), "no lower limit"),
        (lambda block, x: solve(pair(), gap=1), "unknown key"),
        (lambda block, x: solve(pair(), "centrl"), "'central'"),
    ],
)
def test_mistakes_are_explained(mistake, words):
    block = Block("b")
    with pytest.raises(InputError, match=words):
        mistake(block, block.variable("x", 3))


@pytest.mark.parametrize("seed", range(5))
def test_central_matches_enumeration(seed):
    rng = np.random.default_rng(seed)
    cost = rng.normal(size=6)
    use = rng.integers(-2, 4, (2, 6))
    blocks = [Block(str(k)) for k in range(3)]
    for k, block in enumerate(blocks):
        x = block.variable("x", 2, upper=2, integer=True)
        block.require(x.sum() <= 3)
        block.minimise(cost[2 * k : 2 * k + 2] * x)
        block.contribute("rows", use[:, 2 * k : 2 * k + 2] @ x)
    points = np.array(list(itertools.product(range(3), repeat=6)))
    kept = (points.reshape(-1, 3, 2).sum(axis=2) <= 3).all(axis=1) & (points @ use[0] <= 3) & (points @ use[1] == 2)
    result = solve(BlockProblem(blocks, {"rows": ([-np.inf, 2], [3, 2])}), gap_percent=0)
    assert result.objective == pytest.approx((points[kept] @ cost).min())


@pytest.mark.parametrize(
    ("on", "power", "words"),
    [(1, 3, "balance[0] is off by 1"), (0.5, 2, "not whole"), (0, 2, "condition 1"), (2, 4, "on[0] is outside")],
)
def test_an_infeasible_answer_is_withheld(on, power, words):
    class Careless(BlockMethod):
        def run(self, problem):
            return BlockResult(problem.named([np.array([1.0, 4.0]), np.array([on, power], float)]))

    result = checked_run(pair(), Careless())
    assert (result.solution, result.status) == (None, "unsolved")
    assert words in result.notes[0]


def test_constants_count_in_costs_and_rows():
    result = solve(pair())
    assert (result.objective, result.bound, result.status) == (pytest.approx(36), pytest.approx(36), "optimal")


def test_a_kept_model_changes_in_place():
    block = pair().blocks[0]
    model = HighsModel(block.milp)
    model.set_cost([1, -1])
    assert model.solve().x.tolist() == [1, 5]
    rows = model.add_rows(block["power"].matrix(2), 0, 1)
    assert model.solve().x.tolist() == [0, 0]
    model.set_integer(block.columns["on"], False)
    assert model.solve().x == pytest.approx([0.2, 1])
    assert model.row_prices()[rows] == pytest.approx(0.8)
    model.set_row_bounds(rows, 6, 7)
    assert model.solve().status == "infeasible"


def test_a_bound_above_the_objective_shows_as_a_negative_gap():
    assert gap_percent(100.0, 100.0 + 1e-6) == 0
    assert gap_percent(100.0, 101.0) == pytest.approx(-1.0)
