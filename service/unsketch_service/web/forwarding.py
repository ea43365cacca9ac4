"""The address that the client used, where a proxy stands between.

These headers are believed from anyone. They shape only the answer to the request that bears them.
"""

import re

from starlette.datastructures import Headers
from starlette.requests import Request
from starlette.types import Scope

from unsketch_service.settings import PATH_PREFIX

_ROUTE = re.compile(r"/($|(v1|static|swagger)/.|(docs|healthz|readyz|metrics|openapi\.json)$)")


def _first(headers: Headers, name: str) -> str:
    """Of a chain of proxies, the one nearest to the client comes first."""
    return headers.get(name, "").partition(",")[0].strip()


def authorities(headers: Headers) -> list[str]:
    """The host that the client asked a proxy for, as it might appear in an Origin."""
    standard = re.search(r'(?:^|;)\s*host="?([^";]+)', _first(headers, "forwarded"), re.I)
    host = (standard[1] if standard else _first(headers, "x-forwarded-host")).lower()
    found = [host] if host else []
    host, port = host or headers.get("host", "").lower(), _first(headers, "x-forwarded-port")
    return [*found, f"{host}:{port}"] if port and not re.search(r":\d+$", host) else found


def under_prefix(scope: Scope, configured: str) -> Scope:
    """The request with its whole path, whether or not the proxy has cut the prefix off."""
    prefix = configured or _first(Headers(scope=scope), "x-forwarded-prefix").rstrip("/")
    if not PATH_PREFIX.fullmatch(prefix):
        prefix = ""
    path = scope["path"]
    # The prefix may itself begin like one of our routes.
    is_cut = _ROUTE.match(path) and not _ROUTE.match(path.removeprefix(prefix))
    is_whole = f"{path}/".startswith(f"{prefix}/") and not is_cut
    return {**scope, "root_path": prefix, "path": path if is_whole else prefix + path}


def address(request: Request, path: str) -> str:
    """It names no scheme or host, so it is right behind any proxy."""
    return f"{request.scope.get('app_root_path', request.scope['root_path'])}{path}"
