"""Reading a file in an object store so that each byte is fetched about once.

The stores' libraries fetch up to 50 MB after every seek, which suits only one pass over a whole file.
"""

import io
import os
import threading
from typing import IO

LARGEST_FETCH, LARGEST_FIRST_FETCH = 8 << 20, 1 << 16
# Unless told how far a reader will go, it reads ahead by this share of what it has read since its last seek.
AHEAD_SHARE = 1 / 8
BEGINNING_BYTES, ALL_BEGINNINGS_BYTES = 16 << 20, 64 << 20


class _Beginnings:
    """The first bytes of the files that this process read last, since headers are asked for many times."""

    def __init__(self) -> None:
        self._held: dict[str, bytes] = {}
        self._lock = threading.Lock()

    def of(self, key: str) -> bytes:
        return self._held.get(key, b"")

    def extend(self, key: str, start: int, data: bytes) -> None:
        with self._lock:
            if start == len(self.of(key)) < BEGINNING_BYTES:
                self._held[key] = self._held.pop(key, b"") + data[: BEGINNING_BYTES - start]
                while sum(map(len, self._held.values())) > ALL_BEGINNINGS_BYTES or len(self._held) > 1000:
                    del self._held[next(iter(self._held))]


_beginnings = _Beginnings()


class FetchingFile(io.BufferedIOBase):
    """Buffers a file of which every read is a request.

    `version` is the checksum that the store states, if any. The reader will want all from wherever it is up
    to byte `wanted_until`.
    """

    def __init__(self, source: IO[bytes], path: str, version: str | None, wanted_until: int = 0) -> None:
        self._source, self.version, self._wanted_until = source, version, wanted_until
        self._key, self._size = f"{path} {version}", source.seek(0, os.SEEK_END)
        self._position = self._run_start = self._held_start = 0
        self._held = b""

    def _fetch(self, stop: int) -> None:
        """Hold the byte at the present position, and if it must be fetched, all up to `stop`."""
        start = self._position
        if self.version and start < len(beginning := _beginnings.of(self._key)):
            self._held_start, self._held = 0, beginning
            return
        if start != self._held_start + len(self._held) or start <= self._wanted_until:
            self._run_start = start
        least = min(self._size // 256, LARGEST_FIRST_FETCH)
        ahead = max(self._wanted_until - start, int(AHEAD_SHARE * (start - self._run_start)), least)
        self._source.seek(start)
        self._held_start, self._held = start, self._source.read(max(stop - start, min(ahead, LARGEST_FETCH)))
        if self.version:
            _beginnings.extend(self._key, start, self._held)

    def read(self, size: int | None = -1) -> bytes:
        stop = self._size if size is None or size < 0 else min(self._position + int(size), self._size)
        pieces = []
        while self._position < stop:
            if not 0 <= self._position - self._held_start < len(self._held):
                self._fetch(stop)
            if not (piece := self._held[self._position - self._held_start : stop - self._held_start]):
                break
            pieces.append(piece)
            self._position += len(piece)
        return b"".join(pieces)

    read1 = read

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origin = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}[whence]
        if origin + offset < 0:
            raise OSError("a place before the start of the file was sought")
        self._position = origin + int(offset)
        return self._position

    def tell(self) -> int:
        return self._position

    def close(self) -> None:
        self._source.close()
        super().close()
