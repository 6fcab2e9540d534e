"""Frozen dataclasses as pytrees: real numbers are leaves, and sizes and switches are static.

A dataclass inside such a pytree is opened in the same way, even if it is a user's and JAX has never
been told of it. So a user's part needs no registering.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxqec._support.precision import is_key, is_traced

T = TypeVar("T")

# A plain 0 in one of these fields switches a part of the step off, and so is no leaf.
_SWITCHES = ("drift", "rotation")
# What a pytree was built from. JAX may put any objects there, and expects to get them back.
_BUILT_FROM = "_built_from"
# The metadata of a field whose tuple of floats is one leaf, as an array.
AS_ARRAY = {"array": True}


def is_on(value: Any) -> bool:
    """Tell whether a drift or a rotation is switched on. A traced one always is."""
    return value is not None and (is_traced(value) or bool(value))


class Constant:
    """A value that is compiled in, and not traced. Two are equal if their contents are."""

    def __init__(self, value: Any) -> None:
        self.value = value
        if _is_hashable(value):
            self._key: tuple = (type(value), value)
        else:
            leaves, skeleton = _split(value)
            self._key = (skeleton, *map(digest_of_array, leaves))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return repr(self.value)


def digest_of_array(value: Any) -> str:
    """Return a hash of an array's type, shape and entries."""
    array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
    return hashlib.sha256(f"{array.dtype}{array.shape}".encode() + array.tobytes()).hexdigest()


class _Skeleton(NamedTuple):
    """A pytree without its numbers. A slot is None for a leaf, a `Constant`, or an `_Opened`."""

    structure: Any
    slots: tuple


class _Opened(NamedTuple):
    """A dataclass without its numbers."""

    kind: type
    names: tuple[str, ...]
    skeleton: _Skeleton


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _split(tree: Any, fixed: Sequence = ()) -> tuple[list, _Skeleton]:
    def is_fixed(member: Any) -> bool:
        return any(member is x for x in fixed)

    members, structure = jax.tree.flatten(tree, is_fixed if fixed else None)
    leaves: list = []
    slots: list = []
    for member in members:
        if is_fixed(member):
            slots.append(Constant(member))
        elif isinstance(member, float | np.floating | np.ndarray | jax.Array):
            leaves.append(member)
            slots.append(None)
        elif dataclasses.is_dataclass(member) and not isinstance(member, type):
            inner, opened = _open(member, fixed)
            leaves += inner
            slots.append(Constant(member) if not inner and _is_hashable(member) else opened)
        elif _is_hashable(member):
            slots.append(member if isinstance(member, Constant) else Constant(member))
        else:
            raise ValueError(
                "a noise model, filter or policy must be hashable, or else a dataclass or pytree "
                f"of arrays and hashable values; but a {type(member).__name__} is neither"
            )
    return leaves, _Skeleton(structure, tuple(slots))


def _join(skeleton: _Skeleton, leaves: Iterator) -> Any:
    def member(slot: Any) -> Any:
        if slot is None:
            return next(leaves)
        return slot.value if isinstance(slot, Constant) else _close(slot, leaves)

    return skeleton.structure.unflatten([member(slot) for slot in skeleton.slots])


def _array_fields(kind: Any) -> list[str]:
    return [x.name for x in dataclasses.fields(kind) if x.metadata.get("array")]


def _open(instance: Any, fixed: Sequence = ()) -> tuple[list, _Opened]:
    kind = type(instance)
    values = {x.name: getattr(instance, x.name) for x in dataclasses.fields(instance)}
    for name, value in getattr(instance, "__dict__", {}).items():  # As `__post_init__` may set.
        is_cached = isinstance(getattr(kind, name, None), functools.cached_property)
        if name != _BUILT_FROM and not is_cached:
            values[name] = value
    for name in _SWITCHES:
        if isinstance(values.get(name), float) and not values[name]:
            values[name] = Constant(values[name])
    for name in _array_fields(kind):
        if isinstance(values[name], tuple):
            values[name] = np.array(values[name])
    leaves, skeleton = _split(list(values.values()), fixed)
    return leaves, _Opened(kind, tuple(values), skeleton)


def _close(opened: _Opened, leaves: Iterator) -> Any:
    """Rebuild a dataclass without its constructor, whose checks are for plain numbers."""
    instance: Any = object.__new__(opened.kind)
    for name, value in zip(opened.names, _join(opened.skeleton, leaves), strict=True):
        if name in _array_fields(opened.kind) and isinstance(value, np.ndarray) and value.ndim == 1:
            value = tuple(value.tolist())
        object.__setattr__(instance, name, value)
    return instance


def _flatten(instance: Any) -> tuple[Any, _Opened]:
    return getattr(instance, _BUILT_FROM, None) or _open(instance)


def _unflatten(opened: _Opened, leaves: Iterable) -> Any:
    given = tuple(leaves)
    instance = _close(opened, iter(given))
    object.__setattr__(instance, _BUILT_FROM, (given, opened))
    return instance


def pytree(kind: type[T]) -> type[T]:
    """Register a frozen dataclass with JAX. Made of plain numbers, it stays hashable."""
    jax.tree_util.register_pytree_node(kind, _flatten, _unflatten)
    return kind


def holding_fixed(tree: T, members: Sequence) -> T:
    """Return a `pytree` in which these members are compiled in, with all their numbers."""
    leaves, opened = _open(tree, members)
    return _unflatten(opened, leaves)


def map_numbers(function: Callable[[Any], Any], tree: T) -> T:
    """Do `jax.tree.map` on the real numbers, also those inside dataclasses that are no pytrees."""
    leaves, skeleton = _split(tree)
    return _join(skeleton, map(function, leaves))


def with_plain_numbers(part: T) -> T:
    """Return a part with floats and tuples in place of its arrays."""
    return map_numbers(lambda x: np.asarray(x, np.float64) if np.ndim(x) else float(x), part)


def unless_traced(check: Callable[[str, Any], Any], name: str, value: Any) -> Any:
    """Return `check(name, value)`. Of a traced number, only the shape can be checked."""
    if not is_traced(value):
        return check(name, value)
    if np.shape(value):
        raise ValueError(
            f"{name} must be one number, but has shape {np.shape(value)}; use jax.vmap for more"
        )
    return value
