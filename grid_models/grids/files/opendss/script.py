"""Turns a user's OpenDSS script into commands that are safe to run.

OpenDSS never sees the script. Redirects, variables, abbreviations and values given by position are resolved here,
and each allowed command is written afresh with full names, so that OpenDSS cannot take it for another.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path

from grid_models.errors import InputError, Problems
from grid_models.grids.files.opendss import permissions
from grid_models.grids.files.opendss.syntax import (
    Parameter,
    code_lines,
    ends_inside_quotes,
    find_file,
    full_name,
    parameters,
)
from grid_models.readers.text import read_text

MOST_NESTED_FILES = 32
MOST_FILES = 10_000
MOST_CHARACTERS = 128 * 2**20
MOST_LINES = 2_000_000
_MOST_PROBLEMS = 50


@dataclass(frozen=True)
class Vocabulary:
    """The names that the installed OpenDSS knows, in lower case and in its own order."""

    commands: list[str]
    options: list[str]
    properties: dict[str, list[str]]


@dataclass
class Script:
    commands: list[str] = field(default_factory=list)
    places: list[str] = field(default_factory=list)
    skipped: dict[str, None] = field(default_factory=dict)
    positions: dict[str, tuple[float, float]] = field(default_factory=dict)
    zero_length: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class _Stop(Exception):
    """A limit was reached, and reading on would only cost time."""


def screen_script(path: Path, vocabulary: Vocabulary) -> Script:
    reader = _ScriptReader(path.parent, vocabulary)
    try:
        reader.read_file(path)
    except _Stop as stop:
        raise InputError(*stop.args, *reader.problems.found) from None
    reader.problems.raise_any()
    if not reader.has_circuit:
        raise InputError(f"{path}: it has no 'New Circuit'. Name the feeder's master file.")
    return reader.script


class _ScriptReader:
    def __init__(self, folder: Path, vocabulary: Vocabulary) -> None:
        self.folder = folder
        self.vocabulary = vocabulary
        self.script = Script()
        self.problems = Problems()
        self.variables: dict[str, Parameter] = {}
        self.open_files: list[Path] = []
        self.place = ""
        self.active = ("", "")
        self.has_circuit = False
        self.snapshot = True
        self.files = self.characters = self.lines = 0

    def spend(self, files: int = 0, characters: int = 0, lines: int = 0) -> None:
        self.files += files
        self.characters += characters
        self.lines += lines
        if self.files > MOST_FILES or self.characters > MOST_CHARACTERS or self.lines > MOST_LINES:
            raise _Stop(
                f"{self.place}: the script exceeds the limit of {MOST_FILES:,} files, {MOST_LINES:,} lines or "
                f"{MOST_CHARACTERS // 2**20} MiB, counting each redirect. Keep only the feeder that the study needs."
            )

    def text_of(self, path: Path) -> str:
        self.place = self.place or str(path)
        text = read_text(path, MOST_CHARACTERS)
        self.spend(1, len(text), text.count("\n"))
        return text

    def read_file(self, path: Path) -> None:
        if path.resolve() in self.open_files:
            raise _Stop(f"{self.place}: {path.name} is already being read, so the redirects form a loop. Remove one.")
        if len(self.open_files) >= MOST_NESTED_FILES:
            raise _Stop(f"{self.place}: redirects are nested deeper than the limit of {MOST_NESTED_FILES} files.")
        text = self.text_of(path)
        if not text.strip():
            self.script.notes.append(f"{path.name} is empty.")
        if ends_inside_quotes(text):
            raise _Stop(f"{path}: it ends inside a bracket or quote. If the file was cut short, fetch it again.")
        self.open_files.append(path.resolve())
        self.folder = path.parent
        for number, line in code_lines(text):
            self.place = f"{path}, line {number}"
            with self.problems.collect(f"{self.place}: "):
                self.read_line([self.expanded(word) for word in parameters(re.sub(r"^~(?=\S)", "~ ", line))])
            if len(self.problems.found) > _MOST_PROBLEMS:
                raise _Stop
        self.open_files.pop()

    def expanded(self, word: Parameter) -> Parameter:
        if (use := re.match(r"@[^.^]+", word.value)) and (variable := self.variables.get(use[0].lower())):
            self.spend(characters=len(variable.value))
            word = Parameter(word.name, variable.value + word.value[use.end() :], variable.quote or word.quote)
            if parameters(word.written) != [word._replace(name="")]:
                raise InputError(f"the value of {use[0]} does not fit inside these quotes. Write it out.")
        return word

    def emit(self, *words: str) -> None:
        self.script.commands.append(" ".join(words))
        self.script.places.append(self.place)

    def skip(self, what: str) -> None:
        self.script.skipped[what] = None

    def read_line(self, words: list[Parameter]) -> None:
        if not words or not (words[0].name or words[0].value):
            return
        if words[0].name:  # Line.L1.length=2 is short for an Edit.
            target, _, name = words[0].name.rpartition(".")
            if target:
                self.activate(target)
            return self.edit("edit", [words[0]._replace(name=name), *words[1:]])
        command = full_name(words[0].value, self.vocabulary.commands) or words[0].value[:40]
        words = words[1:]
        first = words[0].value if words else ""
        match command:
            case "new" | "edit" | "batchedit" | "select":
                self.activate(first)
                if command == "new" and self.active[0] == "circuit":
                    self.new_circuit(words[1:])
                elif command != "select":
                    self.edit(command, words[1:])
            case "more" | "m" | "~":
                self.edit("edit", words)
            case "set" | "solve":
                self.set_options(words)
                if command == "solve" and self.snapshot:
                    self.emit("solve")
            case "redirect" | "compile":
                before = self.folder
                self.read_file(path := find_file(self.folder, first, ".dss"))
                self.folder = before if command == "redirect" else path.parent
            case "cd":
                self.change_folder(first)
            case "var":
                self.variables |= {word.name: word for word in words if word.name.startswith("@")}
            case "buscoords" | "latlongcoords":
                self.read_positions(first, swapped=command == "latlongcoords")
            case "clear" | "clearall":
                self.has_circuit = False
                self.snapshot = True
                self.active = ("", "")
                self.emit("clear")
            case "quit":
                pass
            case _:
                self.other_command(command, words)

    def other_command(self, command: str, words: list[Parameter]) -> None:
        if command in permissions.PLAIN_COMMANDS:
            named = (f"{word.name}=" * word.name.isalnum() + word.written for word in words)
            self.emit(command, *named)
        elif command in permissions.REPORTING_COMMANDS:
            self.skip(command)
        elif command == "doscmd":
            raise InputError("'DOScmd' would start a program, and a grid file is data. Remove the line.")
        elif command in self.vocabulary.commands:
            raise InputError(
                f"the command '{command}' is not supported. Remove it, or run the script in OpenDSS and use what "
                "'Save Circuit' writes."
            )
        else:
            raise InputError(f"{command!r} is not an OpenDSS command. Correct it, or make it a comment with '!'.")

    def activate(self, target: str) -> None:
        kind, dot, name = target.lower().partition(".")
        if not dot:
            name = kind
            kind = self.active[0]
        if kind != "circuit" and kind not in self.vocabulary.properties:
            self.active = ("?", "")
            raise InputError(f"'{target[:60]}' is not of a class that OpenDSS knows. Write it as in Line.L1.")
        if not name or '"' in name:
            self.active = ("?", "")
            raise InputError(f"'{target[:60]}' lacks a plain name. Write it as in Line.L1.")
        self.active = (kind, name)

    def new_circuit(self, words: list[Parameter]) -> None:
        self.emit("new", f'"circuit.{self.active[1]}"')
        self.has_circuit = True
        self.active = ("vsource", "source")
        self.edit("edit", words, position=1)  # OpenDSS has put in the first property, the bus.

    def edit(self, verb: str, words: list[Parameter], position: int = 0) -> None:
        kind, name = self.active
        if kind == "?":
            return  # The line that named it was refused already.
        if kind not in self.vocabulary.properties:
            raise InputError("this continues no element. Put a 'New' or an 'Edit' before it.")
        names = self.vocabulary.properties[kind]
        settings = []
        for word in words:
            if not word.value:
                if word.name and not word.quote:
                    raise InputError(f"'{word.name[:40]}' has no value. Give it one, or remove it.")
                break  # OpenDSS reads no further than an empty value.
            known = full_name(word.name, names) if word.name else names[position] if position < len(names) else None
            if known is None:
                raise InputError(f"a {kind} has no property '{(word.name or word.value)[:40]}'. Correct or remove it.")
            position = names.index(known) + 1
            if (value := self.screened_value(kind, known, word)) is not None:
                settings.append(f"{known}={value}")
        self.emit(verb, f'"{kind}.{name}"', *settings)

    def screened_value(self, kind: str, name: str, word: Parameter) -> str | None:
        if name in permissions.LIBRARY_PROPERTIES:
            raise InputError(f"'{name}' would load a program library, and a grid file is data. Remove it.")
        harmless = kind in permissions.CLASSES_WITH_ACTIONS or (kind == "loadshape" and word.value[0] in "nN")
        if name in permissions.SKIPPED_PROPERTIES or (name == "action" and not harmless):
            self.skip(f"{kind} {name}")
            return None
        if name in permissions.MOST and not (
            re.fullmatch(r"\s*\d{1,9}(\.\d*)?\s*", word.value) and float(word.value) <= permissions.MOST[name]
        ):
            raise InputError(f"'{name}' must be a whole number, up to the limit of {permissions.MOST[name]:,}.")
        if name == "length" and re.fullmatch(r"0+\.?0*|\.0+", word.value):
            self.script.zero_length.append(self.active[1])
            return "1e-6"  # OpenDSS cannot invert an impedance of zero.
        if name in permissions.FILE_PROPERTIES:
            return self.data_file(word.value)
        return self.with_data_file(word)

    def with_data_file(self, word: Parameter) -> str:
        """An array may stand in a file, as in mult=(file=shape.csv, col=2)."""
        if "=" not in word.value or not (inner := parameters(word.value.strip())):
            return word.written
        if not (kind := full_name(inner[0].name[:7], ("file", "sngfile", "dblfile"))):
            return word.written
        options = [f"{p.name}={p.value}" for p in inner[1:] if p.name.isalnum() and p.value.isalnum()]
        array = " ".join([f"{kind}={self.data_file(inner[0].value)}", *options])
        for opening, closing in ("[]", "()", "{}"):
            if closing not in array:
                return opening + array + closing
        raise InputError("OpenDSS cannot be given a path with every kind of bracket in it. Move the feeder.")

    def data_file(self, written: str) -> str:
        """OpenDSS reads these itself, from another folder."""
        path = find_file(self.folder, written).resolve()
        if not path.is_file() or path.stat().st_size > MOST_CHARACTERS or '"' in str(path):
            raise InputError(f"{path} is not a plain file of at most {MOST_CHARACTERS // 2**20} MiB. Name one.")
        return f'"{path}"'

    def set_options(self, words: list[Parameter]) -> None:
        for word in words:
            name = full_name(word.name, self.vocabulary.options)
            if name in permissions.OPTIONS and word.value:
                self.emit("set", f"{name}={self.with_data_file(word)}")
            elif name in ("element", "object"):
                self.activate(word.value)
            elif name == "cktmodel" and word.value[:1] in "pP":
                raise InputError("a positive-sequence circuit is not supported. Use the feeder's multiphase script.")
            elif name == "datapath":
                self.change_folder(word.value)
            elif name == "mode":
                self.snapshot = "snapshot".startswith(word.value.lower())
                if not self.snapshot:
                    self.skip(f"mode={word.value[:20].lower()}")
            elif name not in permissions.OPTIONS and (name or word.name):
                self.skip(f"set {name or word.name[:40]}")
            else:
                raise InputError(f"the option '{(word.name or word.value)[:40]}' needs the form name=value.")

    def change_folder(self, written: str) -> None:
        """Only for finding the script's files. Its author's own folder is usually not on this computer."""
        try:
            folder = find_file(self.folder, written)
        except InputError:
            folder = None
        if folder and folder.is_dir():
            self.folder = folder
        else:
            self.skip("a change to a folder that does not exist")

    def read_positions(self, written: str, swapped: bool) -> None:
        try:
            text = self.text_of(find_file(self.folder, written))
        except InputError:
            self.script.notes.append(f"The bus coordinates in '{written[:200]}' cannot be read, and are left out.")
            return
        for _, line in code_lines(text):
            try:
                bus, x, y = line.replace(",", " ").split()[:3]
                position = (float(y), float(x)) if swapped else (float(x), float(y))
            except ValueError:
                continue  # A heading.
            self.script.positions[bus.strip("\"'").lower()] = position
