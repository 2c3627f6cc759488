"""Handing out the notebooks."""

from pathlib import Path

from grid_models.errors import InputError

FOLDER = Path(__file__).parent


def copy_labs(folder: Path) -> tuple[list[Path], list[Path]]:
    """The notebooks written, and those that were there already and stay as they are."""
    written: list[Path] = []
    kept: list[Path] = []
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for notebook in sorted(FOLDER.glob("*.ipynb")):
            target = folder / notebook.name
            (written if _create(target, notebook.read_bytes()) else kept).append(target)
    except OSError as error:
        raise InputError(f"{folder}: the labs cannot go there ({error.strerror}). Name another folder.") from None
    return written, kept


def _create(target: Path, content: bytes) -> bool:
    try:
        file = target.open("xb")
    except FileExistsError:
        return False
    try:
        with file:
            file.write(content)
    except OSError:
        # Half a notebook would be kept by the next try, as if it were a student's work.
        target.unlink()
        raise
    return True
