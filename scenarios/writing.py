"""Writing a file so that it appears whole or not at all."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from grid_models.errors import InputError


@contextmanager
def replacing(file: Path) -> Iterator[Path]:
    """Yields a draft to write, which takes the place of `file` when the block ends well."""
    draft = file.with_name(f".draft-{file.name}")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        draft.replace(file)
    except OSError as error:
        raise InputError(
            f"{file}: it cannot be written ({error.strerror or error}). Close it, or choose another folder."
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink()
