"""Getting the data out of zip and gzip archives."""

import gzip
import io
import zipfile

from grid_models.errors import InputError
from grid_models.readers.containers import check_unpacked, damaged
from grid_models.readers.text import MOST_BYTES
from grid_models.readers.vocabulary import says


def unpack(data: bytes, name: str) -> tuple[bytes, str | None]:
    """The data inside an archive, and a note if it held several files. A workbook or plain file is left as it is."""
    with damaged(name, "an archive or workbook"):
        if data.startswith(b"\x1f\x8b"):
            check_unpacked(name, int.from_bytes(data[-4:], "little"))
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MOST_BYTES + 1)
            check_unpacked(name, len(data))
        if not data.startswith(b"PK\x03\x04"):
            return data, None
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_unpacked(name, sum(member.file_size for member in archive.infolist()))
            members = [path for path in archive.namelist() if not path.endswith("/") and "__MACOSX" not in path]
            if "[Content_Types].xml" in members:
                return data, None
            if "mimetype" in members:
                raise InputError(f"{name}: OpenDocument files are not read. Save it as .xlsx or CSV.")
            chosen = sorted(path for path in members if not says(path.rpartition("/")[2], "documentation")) or members
            parts = [archive.read(path) for path in chosen]
    if any(part.startswith(b"PK\x03\x04") for part in parts):
        raise InputError(f"{name}: it holds a workbook or another archive. Unpack it and name that file.")
    if len(parts) == 1:
        return parts[0], f"of the {len(members)} files in it, '{chosen[0]}' was read." if len(members) > 1 else None
    firsts = {part[:10_000].partition(b"\n")[0] for part in parts}
    if len(firsts) != 1 or any(b"\x00" in first or first.startswith((b"{", b"[", b"<")) for first in firsts):
        raise InputError(f"{name}: the archive holds {len(members)} files. Unpack it and name one of them.")
    joined = b"\n".join(part.removeprefix(b"\xef\xbb\xbf").rstrip(b"\r\n") for part in parts)
    return joined, f"its {len(parts)} files begin alike, and were read as one in the order of their names."
