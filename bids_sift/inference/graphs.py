"""Groups of items that links join."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from itertools import chain, combinations
from typing import TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

Pair = tuple[int, int]
_Item = TypeVar("_Item")
_Key = TypeVar("_Key", bound=Hashable)


def components(count: int, links: Iterable[Pair]) -> np.ndarray:
    """A number for each of ``count`` items, equal for those that links join."""
    a, b = np.fromiter(chain.from_iterable(links), int).reshape(-1, 2).T
    return connected_components(sparse.coo_array((np.ones(len(a)), (a, b)), (count, count)), directed=False)[1]


def joined(links: Iterable[tuple[_Key, _Key]]) -> dict[_Key, int]:
    """As ``components``, for the items that the links name."""
    numbers: dict[_Key, int] = {}
    pairs = [(numbers.setdefault(a, len(numbers)), numbers.setdefault(b, len(numbers))) for a, b in links]
    return dict(zip(numbers, components(len(numbers), pairs).tolist(), strict=True))


def grouped(items: Iterable[_Item], key: Callable[[_Item], _Key]) -> dict[_Key, list[_Item]]:
    """The items with each key, in their order."""
    members = defaultdict(list)
    for item in items:
        members[key(item)].append(item)
    return dict(members)


def pairs_within(groups: Iterable[object]) -> list[Pair]:
    """Every pair of items whose groups are equal."""
    keys = list(groups)
    return [pair for items in grouped(range(len(keys)), keys.__getitem__).values() for pair in combinations(items, 2)]
