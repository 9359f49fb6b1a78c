"""A route of the API: what handles it, and all that its OpenAPI description needs."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple, TypeVar

from aiohttp import web
from pydantic import BaseModel

from now.control.bodies import Arguments, Body, Json
from now.control.replies import Nothing

_In = TypeVar("_In", bound=Arguments)


class Route(NamedTuple):
    path: str
    takes: type[Arguments]
    """A body for a `POST`, and the URL's parameters for a `GET`."""
    gives: tuple[type[BaseModel], ...]
    """The reply, or the types of line besides those that all streams have."""
    is_stream: bool
    summary: str
    handler: Callable[[web.Request], Awaitable[web.StreamResponse]]

    @property
    def method(self) -> str:
        return "POST" if issubclass(self.takes, Body) else "GET"

    def definition(self) -> web.RouteDef:
        if self.method == "POST":
            return web.post(self.path, self.handler)
        return web.get(self.path, self.handler, allow_head=not self.is_stream)


def call(
    path: str,
    takes: type[_In],
    act: Callable[[_In], Awaitable[Json | None]],
    gives: type[BaseModel] = Nothing,
) -> Route:
    """The docstring of `act` is the route's summary."""

    async def handle(request: web.Request) -> web.Response:
        return web.json_response(await act(await takes.of(request)) or {})

    return Route(path, takes, (gives,), False, act.__doc__ or "", handle)


def stream(
    path: str,
    takes: type[_In],
    act: Callable[[web.Request, _In], Awaitable[web.StreamResponse]],
    *gives: type[BaseModel],
) -> Route:
    async def handle(request: web.Request) -> web.StreamResponse:
        return await act(request, await takes.of(request))

    return Route(path, takes, gives, True, act.__doc__ or "", handle)
