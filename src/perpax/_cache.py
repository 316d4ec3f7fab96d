"""Keeping the latest results of costly work, and making keys for them."""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import numpy as np

V = TypeVar("V")


class Recent(Generic[V]):
    """A least-recently-used cache that several threads may share."""

    def __init__(self, most: int) -> None:
        self._most, self._values, self._lock = most, dict[Hashable, V](), threading.Lock()

    def get(self, key: Hashable, make: Callable[[], V]) -> V:
        with self._lock:
            if key in self._values:
                value = self._values[key] = self._values.pop(key)
                return value
            while len(self._values) >= self._most:  # evict first, to free memory for the new value
                del self._values[next(iter(self._values))]
        value = make()
        with self._lock:
            self._values[key] = value
        return value


def digest(array: Any) -> Hashable:
    """A key that is equal for two arrays only if their types, shapes and entries are."""
    array = np.asarray(array)
    return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
