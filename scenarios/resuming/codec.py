"""A `State` as the arrays of an .npz file, and back. Nothing is pickled, so reading one runs no code."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from grid_models.state import State

_PLAIN = {type(None), bool, int, float, str}


def encode(state: State) -> dict[str, np.ndarray]:
    """The state's arrays by number, and under "state" the JSON text of the rest, with the place of each array.

    Raises `TypeError` for anything that a `State` may not hold.
    """
    arrays = dict[str, np.ndarray]()
    places = list[tuple[str | int, ...]]()

    def without_arrays(value: Any, place: tuple[str | int, ...]) -> Any:
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            arrays[str(len(places))] = value
            places.append(place)
            return None
        if isinstance(value, dict) and all(isinstance(key, str) for key in value):
            return {key: without_arrays(item, (*place, key)) for key, item in value.items()}
        if isinstance(value, list | tuple):
            if set(map(type, value)) <= _PLAIN:
                return value
            return [without_arrays(item, (*place, index)) for index, item in enumerate(value)]
        value = value.item() if isinstance(value, np.generic) else value
        if value is None or isinstance(value, int | float | str):
            return value
        raise TypeError(f"the {type(value).__name__} at {'.'.join(map(str, place))} cannot be saved")

    text = json.dumps({"state": without_arrays(state, ()), "arrays": places})
    return {"state": np.frombuffer(text.encode(), np.uint8), **arrays}


def decode(arrays: Mapping[str, np.ndarray]) -> State:
    """The inverse of `encode`."""
    document = json.loads(arrays["state"].tobytes())
    for number, (*parents, last) in enumerate(document["arrays"]):
        container = document["state"]
        for key in parents:
            container = container[key]
        container[last] = arrays[str(number)]
    return document["state"]
