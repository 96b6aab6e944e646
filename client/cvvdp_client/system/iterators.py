"""Looking ahead in an iterator."""

from collections import deque
from collections.abc import Generator, Iterator
from itertools import islice
from typing import TypeVar

T = TypeVar("T")


def peek(items: Iterator[T], count: int) -> tuple[list[T], Generator[T, None, None]]:
    """The first items, and an iterator over all of them that lets go of each as it passes."""
    head = deque(islice(items, count))

    def again() -> Generator[T, None, None]:
        while head:
            yield head.popleft()
        yield from items

    return list(head), again()
