"""The HTTP plumbing that a node's server and a testnet's share.

That is the check of the token, the mapping of errors to replies, and the page's files.
"""

import hmac
import traceback
from collections.abc import Collection
from importlib import resources

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from now.control.token import FILE, check
from now.errors import (
    ConfigError,
    Conflict,
    Error,
    Forgotten,
    LimitError,
    NotOwner,
    Stopped,
    Timeout,
)
from now.node.log import log

LISTEN = "127.0.0.1:0"
VIEW = "/page/view"
"""What the page shows. It changes with the page, and is no part of the API."""

# Room for the largest payload, since JSON may take six bytes to escape one.
_MAX_BODY = 7 << 20
_ASSETS = {
    "/": ("index.html", "text/html"),
    "/page/page.css": ("page.css", "text/css"),
    "/page/page.js": ("page.js", "text/javascript"),
    "/page/dom.js": ("dom.js", "text/javascript"),
    "/page/overlay.js": ("overlay.js", "text/javascript"),
}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self';"
        " img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none';"
        " require-trusted-types-for 'script'"
    ),
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
_ERRORS: dict[type, tuple[int, str]] = {
    ConfigError: (400, "invalid"),
    NotOwner: (403, "not_owner"),
    Error: (409, "failed"),
    Conflict: (409, "conflict"),
    Forgotten: (410, "forgotten"),
    LimitError: (413, "limit"),
    Stopped: (503, "stopped"),
    Timeout: (504, "timeout"),
}


class Invalid(ConfigError):
    """A request that cannot be understood."""


def application(token: str, public: Collection[str] = (), *outer: Middleware) -> web.Application:
    """Make an application that serves the page. Other paths need the token, unless `public`."""
    guard = _guard(check(token), {*public, *_ASSETS})
    app = web.Application(
        middlewares=[*outer, guard, _errors_to_replies], client_max_size=_MAX_BODY
    )
    app.on_response_prepare.append(_add_headers)
    for path in _ASSETS:
        app.router.add_get(path, _asset)
    return app


def kind_of(error: Error) -> tuple[int, str]:
    """Its status, and the word for it in a reply."""
    return next(_ERRORS[cls] for cls in type(error).__mro__ if cls in _ERRORS)


def _refuse(status: int, kind: str, message: str, **headers: str) -> web.Response:
    return web.json_response({"error": kind, "message": message}, status=status, headers=headers)


def _guard(token: str, public: Collection[str]) -> Middleware:
    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        scheme, _, offered = request.headers.get("Authorization", "").partition(" ")
        offered = offered.strip()
        if request.path in public or (
            scheme.lower() == "bearer" and offered.isascii() and hmac.compare_digest(offered, token)
        ):
            return await handler(request)
        cause = "the token is wrong" if offered else "this needs a token"
        remedy = f"send `Authorization: Bearer TOKEN`, with the token from {FILE}"
        return _refuse(401, "unauthorized", f"{cause}; {remedy}", **{"WWW-Authenticate": "Bearer"})

    return guard


@web.middleware
async def _errors_to_replies(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except Error as error:
        status, kind = kind_of(error)
        more = {"revision": error.revision} if isinstance(error, Conflict) else {}
        return web.json_response({"error": kind, "message": str(error), **more}, status=status)
    except web.HTTPNotFound:
        return _refuse(404, "not_found", f"there is no route {request.path[:100]!r}")
    except web.HTTPMethodNotAllowed as error:
        allowed = ", ".join(sorted(error.allowed_methods))
        return _refuse(405, "invalid", f"use {allowed}, not {request.method}", Allow=allowed)
    except web.HTTPRequestEntityTooLarge:
        return _refuse(413, "limit", f"a request's body is at most {_MAX_BODY} bytes")
    except web.RequestPayloadError:
        return _refuse(400, "invalid", "the body does not match its length or encoding")
    except Exception:  # noqa: BLE001 - a bug in one route must not look like a dead node
        log.error("request failed", traceback=traceback.format_exc())
        return _refuse(500, "internal", "this is a bug in NOW; the log has the traceback")


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


async def _asset(request: web.Request) -> web.Response:
    name, kind = _ASSETS[request.path]
    body = (resources.files("now.control") / "page" / name).read_bytes()
    return web.Response(body=body, content_type=kind, charset="utf-8")
