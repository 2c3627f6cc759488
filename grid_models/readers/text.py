"""The one place where a user's file is opened and decoded."""

import codecs
import re
import stat
from pathlib import Path

from grid_models.errors import InputError

MOST_BYTES = 512 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: str | Path, most_bytes: int = MOST_BYTES) -> bytes:
    try:
        status = Path(path).stat()
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a device or a pipe"
            raise InputError(f"{path}: this is {kind}. Name a file.")
        if status.st_size > most_bytes:
            raise InputError(
                f"{path}: its {status.st_size / 2**20:,.0f} MiB exceed the limit of {most_bytes / 2**20:g} MiB. "
                "Cut it down to what the study needs."
            )
        return Path(path).read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: it cannot be read ({reason}). Check the path and its permissions.") from None


def decode(data: bytes, name: str) -> tuple[str, str]:
    """The text, with plain line feeds, and the encoding that it had."""
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8":
        # Without a mark, UTF-16 shows by the zero half of its ASCII characters.
        even = data[0:2000:2].count(0)
        odd = data[1:2000:2].count(0)
        if max(even, odd) > max(len(data[:2000]) // 4, 4 * min(even, odd)):
            encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{name}: its {encoding.upper()} text is damaged. Save it again as UTF-8.") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("windows-1252", "replace")
        encoding = "windows-1252"
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        # Some programs end a line as C ends a string. Anywhere else, a zero byte could hide a part of a value.
        text = re.sub(r"\x00(?<!\x00\x00)\x00*(?=[\r\n])|(?<=[\r\n])\x00+", "", text)
    if "\x00" in text:
        raise InputError(f"{name}: this is not a text file. Save it as UTF-8 text.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text, encoding


def read_text(path: str | Path, most_bytes: int = MOST_BYTES) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or, failing those, Windows-1252."""
    return decode(read_bytes(path, most_bytes), str(path))[0]
