"""Just enough of MATLAB's syntax to read data: statements, literal tables and arithmetic on numbers."""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from grid_models.errors import InputError

MOST_CHARACTERS = 64 * 2**20
MOST_SEPARATORS = 5_000_000
MOST_STATEMENTS = 10_000
MOST_FORMULA_CHARACTERS = 200

# An apostrophe straight after a value transposes it; anywhere else it opens a string.
_STRING = r"""(?<![\w.)\]}'])'[^'\n]*(?:''[^'\n]*)*'|"[^"\n]*\""""
_BLOCK_MARK = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
_ASIDE = re.compile(rf"(?=['\"%#.])(?:({_STRING})|[%#][^\n]*|\.\.\.[^\n]*(\n)?)")
_STRUCTURE = re.compile(rf"(?=['\"\[\](){{}};,\n])(?:{_STRING}|[\[\](){{}};,\n])")
_CONTINUED = "\v"  # Stands for a line break after "...": blank to the syntax, but counted as a line.

_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS = {"sqrt": math.sqrt, "sin": math.sin, "cos": math.cos, "tan": math.tan, "acos": math.acos}
_CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "NaN": math.nan, "true": 1.0, "false": 0.0}


class Statement(NamedTuple):
    line: int
    text: str


def statements(text: str, name: str) -> list[Statement]:
    """The statements of a script, without its comments."""
    if len(text) > MOST_CHARACTERS or sum(map(text.count, "\n;,()[]{}")) > MOST_SEPARATORS:
        raise InputError(
            f"{name}: it exceeds the limit of {MOST_CHARACTERS // 2**20} MiB, or of {MOST_SEPARATORS:,} lines, "
            "separators and brackets. Cut it down to what the study needs."
        )
    code = _ASIDE.sub(lambda aside: aside[1] or (_CONTINUED if aside[2] else ""), _without_block_comments(text)) + "\n"
    found: list[Statement] = []
    line = 1
    start = 0
    depth = 0
    for mark in _STRUCTURE.finditer(code):
        sign = mark[0][0]
        depth += (sign in "([{") - (sign in ")]}")
        if depth <= 0 and sign in ";,\n":
            if body := code[start : mark.start()].strip():
                found.append(Statement(line, body))
            line += _line_breaks(code[start : mark.end()])
            start = mark.end()
            depth = 0
            if len(found) > MOST_STATEMENTS:
                raise InputError(f"{name}: it has more than the limit of {MOST_STATEMENTS:,} statements. No case does.")
    if depth:
        raise InputError(
            f"{name}, line {line}: the bracket in '{quote(code[start:])}' is never closed. "
            "If the file was cut short, fetch it again."
        )
    return found


def quote(text: str) -> str:
    """The start of a statement, for a message."""
    words = " ".join(text.strip().partition("\n")[0][:400].split())
    return words if len(words) <= 100 else words[:100] + "..."


def _line_breaks(code: str) -> int:
    return code.count("\n") + code.count(_CONTINUED)


def _without_block_comments(text: str) -> str:
    kept = []
    start = 0
    depth = 0
    for mark in _BLOCK_MARK.finditer(text):
        if mark[1] == "{" or depth:
            piece = text[start : mark.start()]
            kept.append("\n" * piece.count("\n") if depth else piece)
            start = mark.end()
            depth += 1 if mark[1] == "{" else -1
    return "".join(kept) + ("" if depth else text[start:])


def formula(text: str) -> ast.expr:
    """Raises ValueError where `text` is not a formula."""
    if len(text) > MOST_FORMULA_CHARACTERS or not re.fullmatch(r"[\w\s.+\-*/^(),]+", text) or "**" in text:
        raise ValueError(text)
    spelled = re.sub(r"\.(?=[*/^])", "", " ".join(text.split())).replace("^", "**")
    try:
        return ast.parse(spelled, mode="eval").body
    except SyntaxError:
        raise ValueError(text) from None


def value_of(node: ast.expr, scalars: Mapping[str, float], tables: Mapping[str, NDArray[np.float64]]) -> float:
    """The value of arithmetic on numbers, known scalars and single table entries; ValueError for anything else."""

    def of(node: ast.expr) -> float:
        match node:
            case ast.Constant(value=int() | float() as number):
                return float(number)
            case ast.BinOp(op=ast.Pow(), right=ast.BinOp(op=ast.Pow())):
                pass  # MATLAB and Python group a^b^c differently.
            case ast.BinOp():
                return _OPERATORS[type(node.op)](of(node.left), of(node.right))
            case ast.UnaryOp():
                return _OPERATORS[type(node.op)](of(node.operand))
            case ast.Name() | ast.Attribute():
                word = ast.unparse(node)
                return scalars[word] if word in scalars else _CONSTANTS[word]
            case ast.Call(func=ast.Name(id=function), args=[argument]):
                return _FUNCTIONS[function](of(argument))
            case ast.Call(args=[row, column]):
                at = of(row) - 1, of(column) - 1
                if all(index >= 0 and index.is_integer() for index in at):
                    return float(tables[ast.unparse(node.func)][int(at[0]), int(at[1])])
        raise ValueError(ast.unparse(node))

    try:
        return of(node)
    except (ArithmeticError, LookupError) as error:
        raise ValueError(str(error)) from None


def _rows(body: str, line: int) -> Iterator[tuple[int, list[str]]]:
    for text in body.split("\n"):
        for row in text.split(";"):
            if entries := row.replace(",", " ").split():
                yield line, entries
        line += 1 + text.count(_CONTINUED)


def table(body: str, line: int, place: str, scalars: Mapping[str, float], ragged: bool = False) -> NDArray[np.float64]:
    """The numbers between a pair of square brackets. Short rows of a `ragged` table are filled with zeros."""
    rows: list[list[float]] = []
    problems: list[str] = []
    for at, entries in _rows(body, line):
        if len(problems) > 100:
            break
        if rows and len(entries) != len(rows[0]) and not (ragged and max(len(entries), len(rows[0])) < 200):
            problems.append(
                f"{place}, line {at}: the row has {len(entries)} entries and the first has {len(rows[0])}. "
                "Give every row the same columns, with a point as the decimal mark."
            )
            continue
        try:
            rows.append(list(map(float, entries)))
        except ValueError:
            rows.append([])
            for entry in entries:
                try:
                    rows[-1].append(value_of(formula(re.sub(r"(?<=\d)[dD](?=[-+\d])", "e", entry)), scalars, {}))
                except ValueError:
                    rows[-1].append(math.nan)
                    problems.append(f"{place}, line {at}: '{entry[:40]}' is not a number. Write one in its place.")
    if problems:
        raise InputError(*problems)
    numbers = np.zeros((len(rows), max(map(len, rows), default=0)))
    for filled, row in zip(numbers, rows, strict=True):
        filled[: len(row)] = row
    return numbers


def strings(literal: str) -> list[str] | None:
    """The strings of a literal made only of strings and numbers, or None if it holds anything else."""
    if re.search(r"[^\d\s,;.eE+\-\[\]{}]", re.sub(_STRING, "", literal)):
        return None
    return [found[1:-1].replace("''", "'").strip() for found in re.findall(_STRING, literal)]
