"""Large arrays that a fit needs again and again. The system clears fresh memory, which is slow."""

import threading
import weakref

import numpy as np

from dispreg._typing import Floats

_LARGE = 1 << 17
_MOST_SPARE = 6


class Buffers:
    """While this is open, a buffer is spare again once the last view of it has gone."""

    def __init__(self) -> None:
        self._spare: list[Floats] = []
        self._lock = threading.RLock()
        self._is_open = False

    def open(self) -> None:
        self._is_open = True

    def close(self) -> None:
        with self._lock:
            self._spare, self._is_open = [], False

    def _keep(self, room: Floats) -> None:
        with self._lock:
            if self._is_open:
                self._spare = [*self._spare, room][-_MOST_SPARE:]

    def empty(self, size: int) -> Floats:
        if size < _LARGE or not self._is_open:
            return np.empty(size)
        with self._lock:
            spare = self._spare
            room = next((each for each in spare if each.size == size), None)
            self._spare = [each for each in spare if each is not room]
        room = np.empty(size) if room is None else room
        # Views of an array that is made on a memoryview refer to that array, not to the room.
        lent = np.frombuffer(room.data)
        weakref.finalize(lent, self._keep, room)
        return lent
