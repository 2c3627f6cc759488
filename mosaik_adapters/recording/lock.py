"""One writer to a results folder.

The lock is the operating system's, so it holds while its process is suspended and ends when that process does,
however it dies. The empty file that carries it stays, and means nothing by itself.
"""

import errno
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from grid_models.errors import InputError

LOCK = ".gridloop.lock"
PATIENCE_S = 0.5
"""Another process may hold the lock for an instant, only to see whether it is free."""
_UNSUPPORTED = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


def in_use(folder: Path) -> InputError:
    """The error for a folder that another run has."""
    return InputError(
        f"{folder}: another run is using it, perhaps a suspended one. End that run, or choose another folder."
    )


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make `folder` if need be, and keep every other run out of it."""
    lock = FileLock(folder / LOCK, timeout=PATIENCE_S, thread_local=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise in_use(folder) from None
    except (OSError, NotImplementedError) as error:
        if isinstance(error, OSError) and error.errno not in _UNSUPPORTED:
            raise InputError(
                f"{folder}: results cannot be written there ({error.strerror}). Choose another folder."
            ) from None
        logging.getLogger("gridloop").warning(
            "%s cannot be locked on its file system. Start no other run there.", folder
        )
    try:
        yield
    finally:
        lock.release()


def require_free(folder: Path) -> None:
    """Refuse a folder that a living run holds, without writing anything."""
    with suppress(OSError, NotImplementedError):
        if (folder / LOCK).is_file():
            try:
                with FileLock(folder / LOCK, timeout=PATIENCE_S):
                    pass
            except Timeout:
                raise in_use(folder) from None
