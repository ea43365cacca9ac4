"""A worker's settings, each from the environment variable UNSKETCH_<NAME>."""

from pathlib import Path
from typing import Literal
from urllib.parse import unquote, urlsplit

from pydantic import ByteSize, Field, SecretStr, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict
from redis import RedisError

from unsketch_worker import blobs
from unsketch_worker.store.connection import check_url
from unsketch_worker.store.storage import Addresses

EMBEDDED_LOCK = "store.lock"
"""The file by which the embedded server's folder is known."""


def blobs_beside(data_dir: Path) -> str:
    return (data_dir.expanduser().resolve() / "blobs").as_uri()


class WorkerSettings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="UNSKETCH_", env_ignore_empty=True, frozen=True)

    redis_url: SecretStr | None = None
    """Unset, `serve` starts an embedded server."""
    storage_url: str | None = None
    """Unset, bulk data goes to the embedded server's folder, or stays in your own Redis."""
    min_free_disk: ByteSize = ByteSize(256 << 20)
    lease_seconds: float = Field(10, ge=0.5, le=3600)
    """How long a worker may be silent before its job goes to another."""
    grace_seconds: float = Field(0, ge=0, allow_inf_nan=False)
    """How long a worker that is told to stop may go on with its job."""
    blas_threads: int = Field(1, ge=1)
    """The solver's products are thin, so more workers pay better than more threads."""
    worker_threads: int | None = Field(None, ge=1, le=1024)
    """For pictures. Unset, a worker has all cores, or its share if `serve` has started it."""
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    @field_validator("log_level", mode="before")
    @classmethod
    def _any_case(cls, level: object) -> object:
        return level.lower() if isinstance(level, str) else level

    @field_validator("redis_url")
    @classmethod
    def _is_redis_url(cls, url: SecretStr | None) -> SecretStr | None:
        try:
            if url:
                check_url(url.get_secret_value())
        except TypeError:
            raise ValueError(
                'Redis knows no such option as the one after "?". Remove it; for TLS, start the '
                "URL with rediss://"
            ) from None
        except (ValueError, RedisError):
            # The parser's own message may quote the password.
            raise ValueError(
                "Write it as redis://:password@host:6379/0, with special characters in the "
                "password percent-encoded"
            ) from None
        return url

    @field_validator("storage_url")
    @classmethod
    def _is_storage_url(cls, url: str | None) -> str | None:
        if url:
            blobs.check_url(url)
        return url

    @property
    def addresses(self) -> Addresses:
        """A process that is pointed at an embedded server's socket finds that one's blobs too."""
        parts, url = urlsplit(self.store_url), self.storage_url
        folder = Path(unquote(parts.path)).parent
        if not url and parts.scheme == "unix" and (folder / EMBEDDED_LOCK).exists():
            url = blobs_beside(folder)
        return Addresses(self.store_url, url, self.min_free_disk)

    @property
    def store_url(self) -> str:
        if self.redis_url is None:
            raise ValueError("UNSKETCH_REDIS_URL is not set.")
        return self.redis_url.get_secret_value()
