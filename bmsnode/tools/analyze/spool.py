"""A spool keeps a long sequence in a temporary file, so that it can be read several times in little memory."""

import pickle
import tempfile
from collections.abc import Iterator
from typing import Generic, TypeVar

from bmsnode.files.text import MIB, write_error

BATCH_ITEMS = 8192

Item = TypeVar("Item")


class Spool(Generic[Item]):
    """The items are written in batches. All writing must come before any reading."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(max_size=MIB)  # noqa: SIM115
        self._batch_count = 0

    def write(self, batch: list[Item]) -> None:
        try:
            pickle.dump(batch, self._file, pickle.HIGHEST_PROTOCOL)
            self._file.flush()
        except OSError as error:
            raise write_error(tempfile.gettempdir(), error) from None
        self._batch_count += 1

    def __iter__(self) -> Iterator[Item]:
        self._file.seek(0)
        for _ in range(self._batch_count):
            # The file has no name, and holds only what `write` has put there.
            yield from pickle.load(self._file)

    def close(self) -> None:
        self._file.close()
