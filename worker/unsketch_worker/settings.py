"""A worker's settings, each from the environment variable UNSKETCH_<NAME>."""

from typing import Literal

from pydantic import Field, SecretStr, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict
from redis import RedisError

from unsketch_worker.store.connection import check_url


class WorkerSettings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="UNSKETCH_", env_ignore_empty=True, frozen=True)

    redis_url: SecretStr | None = None
    """Unset, `serve` starts an embedded server."""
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

    @property
    def store_url(self) -> str:
        if self.redis_url is None:
            raise ValueError("UNSKETCH_REDIS_URL is not set.")
        return self.redis_url.get_secret_value()
