"""Keeping costly things, such as rendered scenes, for as long as training draws on them."""

from collections.abc import Callable
from typing import Generic, TypeVar

Item = TypeVar("Item")


class SlidingPool(Generic[Item]):
    """A cache of numbered items, in a window that slides toward higher numbers.

    Each item is a function of its number alone. So the pool only saves time, and a resumed run
    gets the same items from an empty one.
    """

    def __init__(self, make: Callable[[int], Item]) -> None:
        self._make = make
        self._items: dict[int, Item] = {}
        self._oldest = 0

    def get(self, number: int, oldest: int) -> Item:
        """Item ``number``. Those before ``oldest`` will not be asked for again, and are dropped."""
        if oldest != self._oldest:
            self._items = {kept: item for kept, item in self._items.items() if kept >= oldest}
            self._oldest = oldest
        if number not in self._items:
            self._items[number] = self._make(number)
        return self._items[number]
