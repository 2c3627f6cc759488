"""The attributes of users' devices and controllers in a checkpoint.

JSON alone would turn a tuple or an array into a list, and a key into text, and their owner would go on differently.
So whatever is not a plain value is saved as `[its type, its contents]`.
"""

from collections import Counter, deque
from typing import Any

import numpy as np

_PLAIN = (type(None), bool, int, float, str)
_SEQUENCES: dict[str, Any] = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}
_MAPPINGS: dict[str, Any] = {"dict": dict, "Counter": Counter}


def packed(value: Any, seen: dict[int, int]) -> Any:
    """`value` as JSON values and numeric arrays, or a `TypeError` if `unpacked` could not bring it back.

    `seen` starts empty. It numbers the containers, so that one which two attributes share is still shared afterwards.
    """
    kind = type(value)
    if kind in _PLAIN:
        return value
    if isinstance(value, np.generic | complex):
        return ["scalar", np.array(value)]
    if id(value) in seen:
        return ["shared", seen[id(value)]]
    if kind in _SEQUENCES.values():
        saved = [kind.__name__, [packed(item, seen) for item in value]]
    elif kind in _MAPPINGS.values():
        saved = [kind.__name__, [[packed(key, seen), packed(item, seen)] for key, item in value.items()]]
    elif kind is np.ndarray and value.dtype == object:
        saved = ["objects", [list(value.shape), [packed(item, seen) for item in value.flat]]]
    elif kind is np.ndarray:
        saved = ["array", value.copy()]
    elif kind is deque:
        saved = ["deque", [value.maxlen, [packed(item, seen) for item in value]]]
    elif kind is np.random.Generator and type(value.bit_generator) is np.random.PCG64:
        saved = ["generator", [value.bit_generator.state]]
    else:
        raise TypeError(f"an attribute of the type {kind.__name__} cannot be saved")
    seen[id(value)] = len(seen)
    return saved


def unpacked(saved: Any, seen: list[Any]) -> Any:
    """The inverse of `packed`. `seen` starts empty."""
    if not isinstance(saved, list):
        return saved
    kind, contents = saved
    if kind == "scalar":
        return contents[()]
    if kind == "shared":
        return seen[contents]
    if kind in _SEQUENCES:
        value = _SEQUENCES[kind](unpacked(item, seen) for item in contents)
    elif kind in _MAPPINGS:
        value = _MAPPINGS[kind]({unpacked(key, seen): unpacked(item, seen) for key, item in contents})
    elif kind == "deque":
        value = deque((unpacked(item, seen) for item in contents[1]), contents[0])
    elif kind == "generator":
        value = np.random.default_rng()
        value.bit_generator.state = contents[0]
    elif kind == "objects":
        shape, items = contents
        value = np.fromiter((unpacked(item, seen) for item in items), object).reshape(shape)
    else:
        value = np.array(contents)
    seen.append(value)
    return value
