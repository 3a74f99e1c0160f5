"""Takes apart and rebuilds the containers of nested variables: Python's own, and JAX pytrees."""

import sys
from collections.abc import Callable, Mapping, Sequence
from numbers import Number
from typing import Any, NamedTuple


class Container(NamedTuple):
    # Two containers of equal kind and keys are built alike.
    kind: Any
    keys: tuple[Any, ...]
    items: Sequence[Any]
    rebuild: Callable[[list[Any]], Any]


def opened(node: Any) -> Container | None:
    """``node`` as a container, or None for a leaf. As in JAX, ``None`` is an empty container."""
    kind = type(node)
    if node is None:
        return Container(kind, (), (), lambda items: None)
    if hasattr(node, "__array__"):
        return None
    if isinstance(node, Mapping):
        keys = tuple(node)
        make = _mapping_maker(node)
        return Container(
            kind, keys, list(node.values()), lambda new: make(dict(zip(keys, new, strict=True)))
        )
    if isinstance(node, list | tuple):
        rebuild = getattr(kind, "_make", None) or (list if isinstance(node, list) else tuple)
        return Container(kind, tuple(range(len(node))), node, rebuild)
    if (jax := sys.modules.get("jax")) is None or jax.tree_util.all_leaves([node]):
        return None
    items, definition = jax.tree_util.tree_flatten(node, is_leaf=lambda item: item is not node)
    return Container(definition, tuple(range(len(items))), items, definition.unflatten)


def is_table_of_numbers(node: Any) -> bool:
    """Whether ``node`` is a plain list or tuple of numbers, or of such lists: an array."""
    if type(node) not in (list, tuple) or not node:
        return False
    return all(isinstance(item, Number) or is_table_of_numbers(item) for item in node)


def mapped(change: Callable[[Any], Any], node: Any) -> Any:
    """``node`` with each leaf changed."""
    container = opened(node)
    if container is None:
        return change(node)
    return container.rebuild([mapped(change, item) for item in container.items])


def leaves_of(node: Any) -> list[Any]:
    container = opened(node)
    return [node] if container is None else [x for item in container.items for x in leaves_of(item)]


def _mapping_maker(mapping: Mapping[Any, Any]) -> Callable[[dict[Any, Any]], Any]:
    """The type of ``mapping`` if that can be built from a dict, and otherwise dict."""
    kind: Any = type(mapping)
    try:
        return kind if list(kind(dict(mapping))) == list(mapping) else dict
    except TypeError:
        return dict
