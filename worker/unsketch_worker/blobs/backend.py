"""What a place must do to keep blobs. `tests/service/test_blobs.py` holds each to it."""

from collections.abc import Iterator
from typing import Protocol


class StorageError(Exception):
    """The blob store is away, or full. Nothing is lost, and the call may be repeated."""


class Backend(Protocol):
    """Objects within one area, which belongs to one Redis. Any call may raise StorageError."""

    mark: str
    """What `establish` makes, for a message."""

    @property
    def capacity(self) -> float:
        """The bytes that it could hold if it were empty."""

    def establish(self) -> None: ...

    def is_established(self) -> bool:
        """It tells a lost object from a volume that is not mounted, or a wrong bucket."""

    def put(self, name: str, data: bytes) -> None:
        """Once it returns, the object outlasts a power cut."""

    def get(self, name: str, start: int, stop: int) -> bytes | None:
        """None if there is no such object. Of one that is too short, what there is."""

    def delete(self, name: str) -> None:
        """One that is not there is no error."""

    def listing(self) -> Iterator[tuple[str, float]]:
        """Each object's name, and when it was written."""
