"""The attributes of users' devices and controllers in a checkpoint.

JSON alone would turn a tuple or an array into a list, and a key into text, and their owner would go on differently.
So whatever is not a plain value is saved as `[its type, its contents]`.
"""

from collections import Counter, deque
from enum import Enum
from inspect import isclass, ismodule, isroutine
from logging import Logger
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

_PLAIN = (type(None), bool, int, float, str)
_SEQUENCES: dict[str, Any] = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}
_MAPPINGS: dict[str, Any] = {"dict": dict, "Counter": Counter}


def packed(value: Any, seen: dict[int, int]) -> Any:
    """`value` as JSON values and numeric arrays, or a `TypeError` if `unpacked` could not bring it back.

    `seen` numbers the containers, so that one which two attributes share is still shared afterwards. It starts empty,
    or with the objects that the reader has too.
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
    """The inverse of `packed`. `seen` starts with the same objects."""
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


class Belongings:
    """An object just built, with the helper objects that it holds at any depth. A twin finds the same in its own.

    Helpers get their attributes back in place, so a checkpoint names no class, and reading one runs no user's code.
    """

    def __init__(self, owner: object) -> None:
        self._helpers = [owner]
        self._constants: list[Any] = []
        met = {id(owner)}
        waiting = list(vars(owner).values())
        while waiting:
            thing = waiting.pop()
            if type(thing) in _PLAIN or id(thing) in met:
                continue
            met.add(id(thing))
            if isroutine(thing) or isclass(thing) or ismodule(thing) or isinstance(thing, Path | Enum | Logger):
                self._constants.append(thing)
            elif type(thing) in _MAPPINGS.values():
                waiting += thing.values()
            elif type(thing) in (list, tuple, deque):
                waiting += thing
            elif _is_only_attributes(thing):
                self._helpers.append(thing)
                waiting += vars(thing).values()

    def packed(self) -> Any:
        """The attributes of them all, or a `TypeError` if one cannot be saved."""
        seen = {id(thing): number for number, thing in enumerate(self._helpers + self._constants)}
        return packed([vars(helper) for helper in self._helpers], seen)

    def unpack(self, saved: Any) -> None:
        """Put back what a twin's `packed` gave."""
        for helper, attributes in zip(self._helpers, unpacked(saved, self._helpers + self._constants), strict=True):
            vars(helper).clear()
            vars(helper).update(attributes)


def _is_only_attributes(thing: object) -> bool:
    """Slots hold state that `vars` does not show. So does a base class written in C, which makes an instance larger."""
    kind = type(thing)
    if any(vars(base).get("__slots__") for base in kind.__mro__):
        return False
    return kind is SimpleNamespace or (hasattr(thing, "__dict__") and kind.__basicsize__ == Belongings.__basicsize__)
