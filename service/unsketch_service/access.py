"""Who may ask: bearer keys, or without keys only this machine's own programs and pages."""

import hashlib
import hmac
import ipaddress
from typing import Annotated
from urllib.parse import urlsplit

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from starlette.datastructures import Headers

from unsketch_service.settings import Settings

_EVERYONE = "anonymous"
_bearer = HTTPBearer(auto_error=False, description="Needed if the server has UNSKETCH_API_KEYS.")


def _digest(key: str) -> str:
    return hashlib.sha256(key.encode()).hexdigest()


async def _owner(
    request: Request, credentials: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)]
) -> str:
    """The name that the caller's jobs are stored under: a digest, never the key."""
    settings: Settings = request.app.state.context.settings
    if not settings.api_keys:
        return _EVERYONE
    offered = _digest(credentials.credentials if credentials else "")
    # Digests have one length, and every key is compared, so the time taken tells nothing.
    matches = [
        hmac.compare_digest(offered, _digest(k.get_secret_value())) for k in settings.api_keys
    ]
    if not any(matches):
        cause = "This API key is not known" if credentials else "This server needs an API key"
        detail = f"{cause}. Send a valid one as Authorization: Bearer, or set UNSKETCH_API_KEY."
        raise HTTPException(401, detail, {"WWW-Authenticate": "Bearer"})
    return offered[:32]


Owner = Annotated[str, Depends(_owner)]
needs_key = Depends(_owner)


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    address = _address(host)
    return address.is_loopback if address else host == "localhost"


def foreign_request(headers: Headers, settings: Settings) -> str | None:
    """Why a server without keys refuses this request, if it does.

    Any web page can make a browser post to loopback, or point a name of its own there and read.
    """
    if settings.api_keys:
        return None
    authority = headers.get("host", "").lower()
    try:
        host = urlsplit(f"//{authority}").hostname or ""
    except ValueError:
        host = ""
    named = host in map(str.lower, settings.allowed_hosts)
    if not (named or is_loopback(host) or (settings.allow_unauthenticated and _address(host))):
        return (
            "A server without API keys does not answer to this host name. Use localhost, add the "
            "name to UNSKETCH_ALLOWED_HOSTS, or set UNSKETCH_API_KEYS."
        )
    origin = headers.get("origin")
    if origin is not None and origin.lower().partition("://")[2] != authority:
        return "A server without API keys refuses other sites' pages. Set UNSKETCH_API_KEYS."
    return None
