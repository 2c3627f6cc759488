"""The state of a run as plain data, and back into the same run built afresh.

A snapshot is JSON and numeric arrays, never a pickle: reading one calls nothing that it names. It can refer to the
objects that the fresh run has, and ask for bare instances of Gridloop's own classes.
"""

from array import array
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

OWN_PACKAGES = ("controllers", "grid_models", "mosaik_adapters")
_PLAIN = {type(None), bool, int, float, str}
_SEQUENCES: dict[str, Any] = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}
_MAPPINGS: dict[str, Any] = {kind.__name__: kind for kind in (dict, Counter)}


class UnsavableError(Exception):
    """The state holds something that is not data, such as a solver's model."""


class Snapshots:
    """Made before the first step, so that two builds of one run number their objects alike.

    Instances of the `constant` types never change and are only referred to.
    """

    def __init__(self, roots: Iterable[Any], constant: tuple[type, ...]) -> None:
        self.constant = constant
        self.given = list(self._found(list(roots), set()))
        self.number = {id(thing): number for number, thing in enumerate(self.given)}

    def changes(self, thing: Any) -> bool:
        return not isinstance(thing, self.constant) and not callable(thing) and hasattr(thing, "__dict__")

    def _found(self, thing: Any, seen: set[int]) -> Iterator[Any]:
        if type(thing) in _PLAIN or isinstance(thing, np.ndarray | np.generic | complex | array) or id(thing) in seen:
            return
        seen.add(id(thing))
        if type(thing) in (dict, Counter):
            members = thing.values()
        elif type(thing) in (list, tuple, deque, set, frozenset):
            members = thing
        elif sparse.issparse(thing):
            return
        else:
            yield thing
            members = vars(thing).values() if self.changes(thing) else ()
        for member in members:
            if type(member) not in _PLAIN:
                yield from self._found(member, seen)

    def take(self, extra: Any = None) -> tuple[Any, dict[str, np.ndarray]]:
        """The JSON value and the arrays that it names. `extra` is kept with the state."""
        writer = _Writer(self)
        states = [
            thing.bit_generator.state if isinstance(thing, np.random.Generator) else self.changes(thing) and vars(thing)
            for thing in self.given
        ]
        return {"kinds": self._kinds(), "state": writer.write([states, extra])}, writer.arrays

    def restore(self, document: Any, arrays: Mapping[str, np.ndarray]) -> Any:
        """Put the state back and return `extra`. Raises `ValueError`, with nothing changed, if it does not fit."""
        try:
            if document["kinds"] != self._kinds():
                raise ValueError("it was taken of another run")
            states, extra = _Reader(self, arrays).read(document["state"])
        except (LookupError, TypeError, AttributeError, ImportError, RecursionError) as error:
            raise ValueError("it is damaged") from error
        for thing, state in zip(self.given, states, strict=True):
            if isinstance(thing, np.random.Generator):
                thing.bit_generator.state = state
            elif self.changes(thing):
                vars(thing).clear()
                vars(thing).update(state)
        return extra

    def _kinds(self) -> list[str]:
        return [type(thing).__name__ for thing in self.given]


class _Writer:
    """Whatever is not plain becomes `[tag, ...]`. Things met twice are numbered, so that they stay one thing."""

    def __init__(self, snapshots: Snapshots) -> None:
        self.given = snapshots.number
        self.arrays = dict[str, np.ndarray]()
        self._met: dict[int, tuple[int, Any]] = {}

    def write(self, thing: Any) -> Any:
        if type(thing) in _PLAIN:
            return thing
        if id(thing) in self.given:
            return ["given", self.given[id(thing)]]
        if id(thing) in self._met:
            return ["again", self._met[id(thing)][0]]
        self._met[id(thing)] = len(self._met), thing
        return self._described(thing)

    def _all(self, things: Iterable[Any]) -> list[Any]:
        return [thing if type(thing) in _PLAIN else self.write(thing) for thing in things]

    def _described(self, thing: Any) -> list[Any]:
        kind = type(thing)
        if kind in _SEQUENCES.values():
            return [kind.__name__, self._all(thing)]
        if kind in _MAPPINGS.values():
            return [kind.__name__, self._all(thing), self._all(thing.values())]
        if kind is deque:
            return ["deque", thing.maxlen, self._all(thing)]
        if kind is np.ndarray and thing.dtype == object:
            return ["objects", thing.shape, self._all(thing.flat)]
        if isinstance(thing, np.ndarray | np.generic | complex | array):
            self.arrays[name := str(len(self.arrays))] = np.array(thing)
            return ["ndarray" if kind is np.ndarray else "array" if kind is array else "scalar", name]
        if kind in (sparse.csr_array, sparse.csc_array):
            return ["sparse", thing.format, thing.shape, self._all([thing.data, thing.indices, thing.indptr])]
        if kind is np.random.Generator and isinstance(thing.bit_generator, np.random.PCG64):
            return ["generator", thing.bit_generator.state]
        if kind.__module__.partition(".")[0] in OWN_PACKAGES and "." not in kind.__qualname__:
            if isinstance(thing, tuple):
                return ["fields", kind.__module__, kind.__name__, self._all(thing)]
            if hasattr(thing, "__dict__") and not hasattr(kind, "model_fields"):
                return ["instance", kind.__module__, kind.__name__, list(vars(thing)), self._all(vars(thing).values())]
        raise UnsavableError(kind.__name__)


class _Reader:
    def __init__(self, snapshots: Snapshots, arrays: Mapping[str, np.ndarray]) -> None:
        self.given = snapshots.given
        self.arrays = arrays
        self._met: dict[int, Any] = {}
        self._count = 0

    def read(self, value: Any) -> Any:
        if not isinstance(value, list):
            return value
        tag, *parts = value
        if tag in ("given", "again"):
            return self.given[parts[0]] if tag == "given" else self._met[parts[0]]
        number = self._count
        self._count = self._count + 1
        if tag == "instance":
            # It is noted before it is filled, since its parts may refer to it.
            thing = self._met[number] = object.__new__(_own_class(*parts[:2]))
            vars(thing).update(zip(parts[2], self._all(parts[3]), strict=True))
        else:
            self._met[number] = self._made(tag, *parts)
        return self._met[number]

    def _all(self, values: list[Any]) -> list[Any]:
        return [self.read(value) for value in values]

    def _made(self, tag: str, *parts: Any) -> Any:
        if tag in _SEQUENCES:
            return _SEQUENCES[tag](self._all(parts[0]))
        if tag in _MAPPINGS:
            return _MAPPINGS[tag](dict(zip(self._all(parts[0]), self._all(parts[1]), strict=True)))
        match tag:
            case "deque":
                return deque(self._all(parts[1]), parts[0])
            case "objects":
                return np.fromiter(self._all(parts[1]), object).reshape(parts[0])
            case "ndarray":
                return self.arrays[parts[0]]
            case "scalar":
                return self.arrays[parts[0]][()]
            case "array":
                return array((values := self.arrays[parts[0]]).dtype.char, values.tobytes())
            case "sparse":
                return {"csr": sparse.csr_array, "csc": sparse.csc_array}[parts[0]](
                    tuple(self._all(parts[2])), shape=tuple(parts[1])
                )
            case "generator":
                generator = np.random.default_rng()
                generator.bit_generator.state = parts[0]
                return generator
            case "fields":
                return tuple.__new__(_own_class(*parts[:2]), self._all(parts[2]))
        raise KeyError(tag)


def _own_class(module: str, name: str) -> Any:
    if module.partition(".")[0] not in OWN_PACKAGES or "__" in module:
        raise KeyError(module)
    kind = getattr(import_module(module), name)
    if not isinstance(kind, type) or kind.__module__ != module:
        raise KeyError(name)
    return kind
