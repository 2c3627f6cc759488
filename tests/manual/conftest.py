"""The examples and the labs are slow, and need more packages. They run only when this folder is named."""

from pathlib import Path

HERE = Path(__file__).parent.resolve()


def pytest_ignore_collect(collection_path, config):
    named = (Path(config.invocation_params.dir, argument.partition("::")[0]).resolve() for argument in config.args)
    return None if any(path.is_relative_to(HERE) for path in named) else True
