"""The service's settings, each from the environment variable UNSKETCH_<NAME>."""

import re
from pathlib import Path
from typing import Annotated

from pydantic import ByteSize, Field, SecretStr, field_validator
from pydantic_settings import NoDecode

from unsketch.files.json_syntax import MAX_DEPTH
from unsketch_worker.settings import WorkerSettings

PATH_PREFIX = re.compile(r"(/[\w~-][\w.~-]*)*", re.ASCII)
_MIB, _GIB = 1 << 20, 1 << 30


class Settings(WorkerSettings):
    """docs/operations.md explains each."""

    host: str = "127.0.0.1"
    port: int = Field(8000, ge=0, le=65535)
    workers: int = Field(1, ge=0, le=1024)
    data_dir: Path = Path("unsketch-data")
    store_memory: ByteSize = ByteSize(4 * _GIB)
    max_storage_bytes: ByteSize | None = Field(None, gt=0, lt=2**53)
    retention_seconds: float = Field(7 * 24 * 3600, ge=1, le=100 * 365 * 24 * 3600)

    api_keys: Annotated[list[SecretStr], NoDecode] = Field(default_factory=list)
    tenants: Annotated[list[SecretStr], NoDecode] = Field(default_factory=list)
    metrics_keys: Annotated[list[SecretStr], NoDecode] = Field(default_factory=list)
    max_running_per_tenant: int | None = Field(None, ge=1, le=10**9)
    tenant_share: float | None = Field(None, gt=0, le=1)
    root_path: str = ""
    allow_unauthenticated: bool = False
    allowed_hosts: Annotated[list[str], NoDecode] = Field(default_factory=list)

    max_body_bytes: ByteSize = Field(ByteSize(128 * _MIB), gt=0, le=500 * _MIB)
    max_upload_memory: ByteSize = Field(ByteSize(256 * _MIB), gt=0)
    upload_stall_seconds: float = Field(20, gt=0, allow_inf_nan=False)
    max_json_depth: int = Field(MAX_DEPTH, ge=4, le=200)
    max_text_cells: int = Field(2_000_000, ge=100)
    max_modes: int = Field(8, ge=2, le=8)
    max_mode_size: int = Field(1_000_000, ge=1)
    max_measurements: int = Field(10_000_000, ge=1, le=60_000_000)
    max_job_memory: ByteSize = ByteSize(4 * _GIB)
    max_job_seconds: float = Field(3600, gt=0, allow_inf_nan=False)
    max_queued_jobs: int = Field(10_000, ge=1)
    max_waiting_clients: int = Field(1000, ge=0)
    max_wait_seconds: float = Field(50, ge=0, allow_inf_nan=False)
    max_download_bytes: ByteSize = ByteSize(16 * _GIB)
    max_converted_bytes: ByteSize = ByteSize(_GIB)
    max_download_memory: ByteSize = Field(ByteSize(256 * _MIB), gt=0)
    download_stall_seconds: float = Field(20, gt=0, le=86_400)

    @field_validator("api_keys", "tenants", "metrics_keys", "allowed_hosts", mode="before")
    @classmethod
    def _split(cls, value: object) -> object:
        if not isinstance(value, str):
            return value
        items = re.findall(r"[^,\s]+", value)
        if not items or not all(re.fullmatch(r"[!#-&(-Z^-~]+", item) for item in items):
            raise ValueError("List ASCII values between commas, without quotes or brackets")
        return items

    @field_validator("port", mode="before")
    @classmethod
    def _not_from_kubernetes(cls, value: object) -> object:
        """It sets UNSKETCH_PORT=tcp://address:port in every pod, for a Service of our name."""
        is_link = isinstance(value, str) and value.startswith("tcp://")
        return cls.model_fields["port"].default if is_link else value

    @field_validator("tenants")
    @classmethod
    def _named_keys(cls, entries: list[SecretStr]) -> list[SecretStr]:
        names: dict[str, str] = {}
        for entry in entries:
            name, _, key = entry.get_secret_value().partition(":")
            if not (key and re.fullmatch(r"[\w.-]{1,64}", name)):
                raise ValueError("Write name:key for each key, as in optics:KEY1,optics:KEY2")
            if names.setdefault(key, name) != name:
                raise ValueError(f"{names[key]} and {name} have the same key. Give each its own")
        return entries

    @field_validator("root_path")
    @classmethod
    def _is_path(cls, path: str) -> str:
        path = f"/{path.strip('/')}".rstrip("/")
        if not PATH_PREFIX.fullmatch(path):
            raise ValueError("Give the path alone, as in /unsketch")
        return path

    @property
    def has_keys(self) -> bool:
        return bool(self.api_keys or self.tenants)
