"""Grids that pandapower saved as JSON."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import pandapower as pp

from grid_models.errors import InputError
from grid_models.grids.files.screening import screen_json


@contextmanager
def pandapower_reading(name: str, writer: str) -> Iterator[None]:
    """pandapower meets a damaged file with any kind of exception, and an old one with advice for programmers."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{name}: pandapower {pp.__version__} cannot read it as a grid ({type(error).__name__}: "
            f"{str(error)[:300]}). Save the grid again with pandapower.{writer}."
        ) from None
    finally:
        logger.setLevel(level)


def read_json_net(text: str, name: str) -> tuple[pp.pandapowerNet, list[str]]:
    screened = screen_json(text, name)
    with pandapower_reading(name, "to_json"):
        net = pp.from_json_string(screened, convert=False)
        if not isinstance(net, pp.pandapowerNet):
            raise InputError(f"{name}: this JSON is not a pandapower grid. Name a file saved by pandapower.to_json.")
        pp.convert_format(net)
    return net, []
