"""A dictionary of bounded size."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

V = TypeVar("V")


class Cache(Generic[V]):
    """Keeps the ``size`` most recently used values, or as many as ``weigh`` that much. The caller does any locking."""

    def __init__(self, size: int, weigh: Callable[[V], int] | None = None) -> None:
        self._size, self._weigh = size, weigh
        self._items: OrderedDict[Hashable, V] = OrderedDict()

    def get(self, key: Hashable, make: Callable[[], V]) -> V:
        """Return the value under ``key``, made now if there is none."""
        if key in self._items:
            self._items.move_to_end(key)
            return self._items[key]
        value = self._items[key] = make()
        while len(self._items) > 1 and self._load() > self._size:
            self._items.popitem(last=False)
        return value

    def _load(self) -> int:
        return len(self._items) if self._weigh is None else sum(map(self._weigh, self._items.values()))

    def pop(self, key: Hashable, default: V) -> V:
        return self._items.pop(key, default)

    def items(self) -> list[tuple[Any, V]]:
        return list(self._items.items())

    def clear(self) -> None:
        self._items.clear()
