"""Which proxy the environment names for one address.

httpx would set up every proxy that it finds there, and fail on one that is never to be used.
"""

import contextlib
import ipaddress
from urllib.request import getproxies, proxy_bypass

import httpx2

from unsketch.errors import InvalidInputError

_LOOPBACK = ("127.0.0.1", "localhost", "::1")
"""A proxy has its own idea of what these are."""


def transport_to(address: httpx2.URL) -> httpx2.BaseTransport:
    # Each waiting thread holds a connection, and must not keep the others from theirs.
    limits = httpx2.Limits(max_connections=None, max_keepalive_connections=20)
    proxies = getproxies()
    scheme = next((name for name in (address.scheme, "all") if proxies.get(name)), None)
    if scheme is None or _is_exempt(address, proxies.get("no", "")):
        return httpx2.HTTPTransport(limits=limits)
    proxy = proxies[scheme] if "://" in proxies[scheme] else f"http://{proxies[scheme]}"
    try:
        return httpx2.HTTPTransport(limits=limits, proxy=proxy)
    except ImportError:
        cause = "is a SOCKS proxy, which needs `pip install socksio`. Install that"
    except (ValueError, httpx2.InvalidURL):
        cause = "is no http, https or socks5 address. Correct it"
    raise InvalidInputError(f"{scheme.upper()}_PROXY {cause}, or add {address.host} to NO_PROXY.")


def _is_exempt(address: httpx2.URL, no_proxy: str) -> bool:
    entries = [entry.strip() for entry in no_proxy.split(",")]
    for entry in entries:
        with contextlib.suppress(ValueError):
            if ipaddress.ip_address(address.host) in ipaddress.ip_network(entry, strict=False):
                return True
        if entry.startswith("*") and address.host.endswith(entry[1:]):
            return True
    return address.host in _LOOPBACK or bool(proxy_bypass(address.netloc.decode()))
