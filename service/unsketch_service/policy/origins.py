"""Whom a server without keys answers: only this machine's own programs and pages."""

import ipaddress
from urllib.parse import urlsplit

from starlette.datastructures import Headers

from unsketch_service.settings import Settings
from unsketch_service.web import forwarding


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
    if settings.has_keys:
        return None
    # A page can add a forwarded host to its own requests, so that never excuses the real one.
    authorities = {headers.get("host", "").lower(), *forwarding.authorities(headers)}
    if not all(_is_ours(_host(authority), settings) for authority in authorities):
        return (
            "A server without API keys does not answer to this host name. Use localhost, add the "
            "name to UNSKETCH_ALLOWED_HOSTS, or set UNSKETCH_API_KEYS."
        )
    origin = headers.get("origin")
    if origin is None or origin.lower().partition("://")[2] in authorities:
        return None
    # A proxy may hide the address that the browser used. No page can forge this header.
    if headers.get("sec-fetch-site") == "same-origin":
        return None
    return (
        "A server without API keys refuses other sites' pages. Set UNSKETCH_API_KEYS, or if this "
        "is its own page behind a proxy, have that pass the Host header on, with its port."
    )


def _host(authority: str) -> str:
    try:
        return urlsplit(f"//{authority}").hostname or ""
    except ValueError:
        return ""


def _is_ours(host: str, settings: Settings) -> bool:
    named = host in map(str.lower, settings.allowed_hosts)
    return named or is_loopback(host) or bool(settings.allow_unauthenticated and _address(host))
