"""The words of an OpenDSS script, and the files that it names."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from grid_models.errors import InputError

QUOTES = {'"': '"', "'": "'", "[": "]", "(": ")", "{": "}"}
MOST_WORDS_ON_A_LINE = 10_000

_WORD = re.compile(
    r"""(?:(?P<quoted>"[^"]*"?|'[^']*'?|\[[^\]]*\]?|\([^)]*\)?|\{[^}]*\}?)|(?P<bare>(?:[^\s,=!/]+|/(?!/))*+))"""
    r"\s*(?P<mark>[,=]?)\s*"
)


class Parameter(NamedTuple):
    """`name=value`, or a value alone. Quotes matter, since they make OpenDSS work out `(8 1000 /)`."""

    name: str
    value: str
    quote: str = ""

    @property
    def written(self) -> str:
        return self.quote + self.value + QUOTES.get(self.quote, "")


def code_lines(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines outside /* block comments */, which start only at the start of a line."""
    commented = False
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if commented or line.startswith("/*"):
            commented = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            yield number, line


def parameters(line: str) -> list[Parameter]:
    found: list[Parameter] = []
    at = 0
    name = ""
    while at < len(line) and not line.startswith(("!", "//"), at):
        word = _WORD.match(line, at)
        assert word  # The pattern matches the empty string, but only at the end or at a comment.
        at = word.end()
        value = word["bare"] or ""
        quote = ""
        if quoted := word["quoted"]:
            quote = quoted[0]
            value = quoted[1:].removesuffix(QUOTES[quote])  # OpenDSS closes an open quote at the end of the line.
        if word["mark"] == "=" and not name:
            name = value.strip().lower()
        else:
            found.append(Parameter(name, value, quote))
            name = ""
        if len(found) > MOST_WORDS_ON_A_LINE:
            raise InputError(f"the line has more than the limit of {MOST_WORDS_ON_A_LINE:,} words. Split it with '~'.")
    return [*found, Parameter(name, "")] if name else found


def ends_inside_quotes(text: str) -> bool:
    code = re.split("!|//", text.rpartition("\n")[2], maxsplit=1)[0]
    return any(code.count(opening) > code.count(closing) for opening, closing in ("[]", "()", "{}")) or bool(
        code.count('"') % 2
    )


def full_name(word: str, names: Sequence[str]) -> str | None:
    """OpenDSS takes any start of a name for the first name in its list that starts so."""
    word = word.lower()
    if word in names:
        return word
    return next((name for name in names if word and name.startswith(word)), None)


def find_file(folder: Path, written: str, suffix: str = "") -> Path:
    """Scripts are written on Windows, so neither letter case nor the kind of slash matters."""
    spelled = written.strip().replace("\\", "/")
    if spelled.startswith("//"):
        raise InputError(f"'{written[:200]}' is on a network share, which is not followed. Copy it beside the script.")
    for candidate in (spelled, spelled + suffix):
        path = folder
        try:
            for part in Path(candidate).parts:
                if not (path / part).exists():
                    part = min((p.name for p in path.iterdir() if p.name.lower() == part.lower()), default=part)
                path /= part
            if path.is_file() or (path.exists() and not (suffix and path.is_dir())):
                return path
        except (OSError, ValueError):
            continue
    raise InputError(f"there is no file '{written[:200]}' in {folder}. Keep the feeder's files and folders together.")
