"""The tables of a MATPOWER case file. Its unit conversions are recognised; nothing in it is executed."""

import ast
import math
import re
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from grid_models.errors import InputError, Problems
from grid_models.grids.files import matlab

COLUMNS = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX "
    "RAMP_AGC RAMP_10 RAMP_30",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS",
}
POSITION = {name: at for names in COLUMNS.values() for at, name in enumerate(names.split())}
_LEAST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11}
_INDEX_FUNCTIONS = {
    "idx_bus": "PQ PV REF NONE " + COLUMNS["bus"],
    "idx_brch": COLUMNS["branch"],
    "idx_gen": COLUMNS["gen"].partition(" PC1")[0],
    "idx_cost": "",
}

_HEADER = re.compile(r"function\b\s*(?:(\w+)|\[([\w\s,]*)\])?")
_NO_EFFECT = re.compile(r"end|endfunction|define_constants|clc|close all|format( \w+)*")
_ASSIGNMENT = re.compile(r"([A-Za-z][\w.]*)\s*=(?!=)\s*(.+)", re.DOTALL)
_INDEX_NAMES = re.compile(r"\[([\w\s,~]*)\]\s*=\s*(idx_bus|idx_brch|idx_gen|idx_cost)(?:\(\))?")
_SLICE = r"([\w.]+) ?\( ?: ?, ?([\w ,:\[\]]+)\)"
_RESCALING = re.compile(rf"{_SLICE} ?= ?{_SLICE} ?(\.?[*/].+)")
# MATPOWER's own cases say so beside the table. Without the conversion, the file has lost its end.
_PROMISES = {"PD": r"converted to MW\b[^\n]{0,40}below", "BR_R": r"converted to p\.u\.[^\n]{0,40}below"}


@dataclass
class MatpowerCase:
    name: str = ""
    base_mva: float = math.nan
    tables: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    texts: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def column(self, table: str, name: str) -> NDArray[np.float64]:
        return self.tables[table][:, POSITION[name]]


def read_case(text: str, name: str) -> MatpowerCase:
    script = matlab.statements(text, name)
    if not any(re.match(r"(\w+\.)?bus\s*=", statement.text) for statement in script):
        raise InputError(f"{name}: it has no table mpc.bus, so it is not a whole MATPOWER case. Name a case file.")
    reader = _CaseReader(name, script)
    reader.read()
    reader.check_complete(text)
    return reader.case


class _CaseReader:
    def __init__(self, name: str, script: list[matlab.Statement]) -> None:
        self.name = name
        self.script = iter(script)
        self.case = MatpowerCase()
        self.scalars = {column: at + 1.0 for column, at in POSITION.items()}
        self.converted: set[str] = set()
        self.power_factor: float | None = None  # Set between the two statements that split apparent power.
        # Format 1 has plain variables where format 2 has the fields of one structure.
        self.prefix = next(found[1] or "" for s in script if (found := re.match(r"(\w+\.)?bus\s*=", s.text)))

    def read(self) -> None:
        problems = Problems()
        for count, statement in enumerate(self.script):
            if statement.text == "return":
                break
            with problems.collect():
                if count == 0 and _HEADER.match(statement.text):
                    self.case.name = re.split(r"[=\s]+", statement.text.partition("(")[0].strip())[-1]
                elif not self.recognise(statement):
                    raise InputError(
                        f"{self.name}, line {statement.line}: '{matlab.quote(statement.text)}' is neither data nor a "
                        "known unit conversion, and a case file is never executed. Remove it, or run the file in "
                        "MATPOWER and write the result with savecase."
                    )
        problems.raise_any()

    def recognise(self, statement: matlab.Statement) -> bool:
        try:
            if assignment := _ASSIGNMENT.fullmatch(statement.text):
                return self.assign(assignment[1], assignment[2], statement.line)
            if len(statement.text) > 2000:
                return False
            text = " ".join(statement.text.split())
            if names := _INDEX_NAMES.fullmatch(text):
                pairs = zip(names[1].replace(",", " ").split(), _INDEX_FUNCTIONS[names[2]].split(), strict=False)
                self.scalars |= {given: POSITION[usual] + 1.0 for given, usual in pairs if usual in POSITION}
                return True
            if rescaling := _RESCALING.fullmatch(text):
                return self.convert(*rescaling.groups())
            if condition := re.fullmatch(r"if\b(.+)", text):
                return self.value(condition[1]) == 0 and self.skip_block()
            return bool(_NO_EFFECT.fullmatch(text)) or (text in ("clear", "clear all") and not self.case.tables)
        except ValueError as error:
            if isinstance(error, InputError):
                raise
            return False

    def value(self, text: str) -> float:
        tables = {self.prefix + key: table for key, table in self.case.tables.items()}
        return matlab.value_of(matlab.formula(text), self.scalars, tables)

    def skip_block(self) -> bool:
        """Pass over the body of an `if` that is switched off."""
        depth = 1
        for statement in self.script:
            word = re.split(r"\W", statement.text, maxsplit=1)[0]
            depth += (word in ("if", "for", "while", "switch", "try")) - (word in ("end", "endif"))
            if depth == 0 or (depth == 1 and word in ("else", "elseif")):
                return depth == 0
        return False

    def assign(self, target: str, source: str, line: int) -> bool:
        if target + "." == self.prefix:
            return source in ("struct", "struct()", "[]") and not self.case.tables
        key = target.removeprefix(self.prefix) if target.startswith(self.prefix) else ""
        if key in self.case.tables or (key == "baseMVA" and target in self.scalars):
            return False
        if source.startswith(("'", '"', "{")) or (source.startswith("[") and source[1:].lstrip().startswith("'")):
            if (texts := matlab.strings(source)) is not None:
                self.case.texts[key] = texts
            return texts is not None
        if source.startswith("[") and source.endswith("]"):
            place = f"{self.name}, {target}"
            numbers = matlab.table(source[1:-1], line, place, self.scalars, ragged=key == "gencost")
            if numbers.size == 1:
                self.scalars[target] = float(numbers[0, 0])
            elif key:
                self.case.tables[key] = numbers
            return True
        self.scalars[target] = self.value(source)
        return True

    def columns(self, table: str, text: str) -> list[str]:
        names = COLUMNS[table].split()
        numbers: list[int] = []
        for part in re.sub(" ?: ?", ":", text).strip("[] ").replace(",", " ").split():
            ends = [self.value(end) for end in part.split(":", 1)]
            if not all(1 <= end <= min(len(names), self.case.tables[table].shape[1]) for end in ends):
                raise ValueError(part)
            numbers += range(int(ends[0]), int(ends[-1]) + 1)
        return [names[number - 1] for number in numbers]

    def convert(self, *parts: str) -> bool:
        """Apply `table(:, to) = table(:, of) * factor` if it is one of the conversions of MATPOWER's own cases."""
        target, to_text, source, of_text, scaling = parts
        table = target.removeprefix(self.prefix)
        if source != target or target != self.prefix + table or table not in COLUMNS.keys() & self.case.tables.keys():
            return False
        product = matlab.formula("1 " + scaling)
        while isinstance(product, ast.BinOp) and isinstance(product.op, ast.Mult | ast.Div):
            product = product.left
        if not isinstance(product, ast.Constant):
            return False
        to = self.columns(table, to_text)
        of = self.columns(table, of_text)
        factor = self.value("1 " + scaling)
        if (to, of) == (["QD"], ["PD"]) and "acos" in scaling and 0 <= factor < 1 and "kVA" not in self.converted:
            self.power_factor = math.sqrt(1 - factor**2)
            self.converted.add("kVA")
        elif to == of == ["PD"] and self.power_factor and math.isclose(factor, self.power_factor):
            self.power_factor = None
            self.note(f"Loads were split from apparent power at power factor {factor:g}, as the file says.")
        elif to == of and to and self.converted.isdisjoint(to) and (meaning := self.unit_change(set(to), factor)):
            self.converted.update(to)
            self.note(f"{meaning}, as the file says.")
        else:
            return False
        numbers = self.case.tables[table]
        numbers[:, [POSITION[name] for name in to]] = numbers[:, [POSITION[name] for name in of]] * factor
        return True

    def unit_change(self, columns: set[str], factor: float) -> str | None:
        if columns <= {"PD", "QD"}:
            unit = "kW" if math.isclose(factor, 1e-3) else "W" if math.isclose(factor, 1e-6) else None
            return unit and f"Loads were converted from {unit} to MW"
        if columns <= {"BR_R", "BR_X"} and self.case.tables.get("bus", np.empty((0, 0))).shape[1] > POSITION["BASE_KV"]:
            base_mva = self.scalars.get(self.prefix + "baseMVA", math.nan)
            if np.isclose(self.case.column("bus", "BASE_KV") ** 2 * factor, base_mva).any():
                return "Branch impedances were converted from ohms to per unit"
        return None

    def note(self, note: str) -> None:
        if note not in self.case.notes:
            self.case.notes.append(note)

    def check_complete(self, text: str) -> None:
        problems = Problems()
        cut = "If the file was cut short, fetch it again."
        self.case.base_mva = self.scalars.get(self.prefix + "baseMVA", math.nan)
        if not 0 < self.case.base_mva < math.inf:
            problems.add(f"{self.name}: {self.prefix}baseMVA is missing or not positive. Set it, as in 100.")
        for key, least in _LEAST_COLUMNS.items():
            table = self.case.tables.get(key)
            if table is None or not len(table):
                problems.add(f"{self.name}: the table {self.prefix}{key} is missing or empty. {cut}")
            elif table.shape[1] < least:
                problems.add(
                    f"{self.name}: {self.prefix}{key} has {table.shape[1]} columns. "
                    f"It needs at least {least}: {', '.join(COLUMNS[key].split()[:least])}."
                )
        for column, promise in _PROMISES.items():
            if (found := re.search(promise, text)) and column not in self.converted:
                line = text.count("\n", 0, found.start()) + 1
                problems.add(
                    f"{self.name}, line {line}: the comment says '{found[0]}', but no such conversion follows. "
                    f"{cut} If the table is already converted, remove the comment."
                )
        if self.power_factor is not None:
            problems.add(f"{self.name}: QD is derived from apparent power, but PD is not. {cut}")
        problems.raise_any()
