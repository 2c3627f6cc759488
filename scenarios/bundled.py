"""The example scenarios that come with the package. Each is one file, whose first line says what it shows."""

from pathlib import Path

from grid_models.errors import InputError, suggest

FOLDER = Path(__file__).parent / "examples"


def list_examples() -> dict[str, str]:
    """What each example shows, by name."""
    files = sorted(FOLDER.glob("*.toml"), key=lambda file: file.stem)
    return {file.stem: file.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ") for file in files}


def example_file(name: str) -> Path:
    if name not in list_examples():
        raise InputError(f"There is no example '{name}'. {suggest(name, list_examples())}")
    return FOLDER / f"{name}.toml"


def copy_example(name: str, to: str | Path = ".") -> Path:
    """Copy a bundled scenario, as a start for your own, and return the new file. Nothing is overwritten.

    Args:
        name: One of `list_examples()`.
        to: The file to write, or the folder to write it into.
    """
    content = example_file(name).read_bytes()
    target = Path(to)
    if target.is_dir() or not target.suffix:
        target /= f"{name}.toml"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("xb") as file:
            file.write(content)
    except OSError as error:
        raise InputError(f"{target}: it cannot be created ({error.strerror}). Choose another name.") from None
    return target
