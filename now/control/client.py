"""A blocking client of the HTTP API. It needs only the standard library, so it loads quickly."""

import base64
import contextlib
import json
import socket
from collections.abc import Iterator
from http.client import HTTPConnection, HTTPException, HTTPResponse
from typing import Any
from urllib.parse import urlencode, urlsplit

from now.errors import ConfigError, Error

Json = dict[str, Any]


class Unreachable(Error):
    """No node answered, or its answer was cut off. A call may still have taken effect."""


class Refused(Error):
    """The node answered with an error."""

    def __init__(self, status: int, kind: str, message: str) -> None:
        super().__init__(message)
        self.status = status
        self.kind = kind


class Held:
    """A stream whose connection holds something, such as a lock."""

    def __init__(self, lines: Iterator[Json], sock: socket.socket) -> None:
        self.lines = lines
        self._socket = sock

    def expect_heartbeats(self, seconds: float) -> None:
        """From now on, a silence of this length raises `Unreachable`."""
        self._socket.settimeout(seconds)

    def hang_up(self) -> None:
        """Any thread may call this, and it wakes the one that reads."""
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)


class Client:
    """A blocking client of the HTTP API.

    It connects directly, whatever proxy the environment names, so that the token goes nowhere else.
    """

    def __init__(self, url: str, token: str, *, timeout: float = 5) -> None:
        """`timeout` bounds connecting, and `get`. A call or a stream takes as long as it takes."""
        try:
            parts = urlsplit(url)
            if parts.scheme != "http" or not parts.hostname:
                raise ValueError("expected http://host:port")
            self._host, self._port = parts.hostname, parts.port or 80
        except ValueError as error:
            raise ConfigError(f"bad address of an API {url!r}: {error}") from None
        if not (token := token.strip()).isprintable():  # Or `http.client` would quote it.
            raise ConfigError("a token has no line break or other control character in it")
        self._url = url
        self._headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
        self._timeout = timeout

    def get(self, path: str) -> Json:
        with self._request("GET", path, None, self._timeout) as response:
            return self._read(response)

    def ask(self, path: str, /, **query: object) -> Json:
        """A `GET` that may have to wait."""
        with self._request("GET", _target(path, query), None, None) as response:
            return self._read(response)

    def post(self, path: str, /, **arguments: object) -> Json:
        """An argument that is None is left out, and one that is bytes goes as base64."""
        with self._request("POST", path, _body(arguments), None) as response:
            return self._read(response)

    @contextlib.contextmanager
    def stream(self, path: str, /, **query: object) -> Iterator[Iterator[Json]]:
        """Open a stream, which collects from the moment that the block is entered."""
        with self._request("GET", _target(path, query), None, None) as response:
            yield self._lines(response)

    @contextlib.contextmanager
    def post_stream(self, path: str, /, **arguments: object) -> Iterator[Held]:
        with self._exchange("POST", path, _body(arguments), None) as (response, sock):
            yield Held(self._lines(response), sock)

    @contextlib.contextmanager
    def _request(
        self, method: str, target: str, body: bytes | None, timeout: float | None
    ) -> Iterator[HTTPResponse]:
        with self._exchange(method, target, body, timeout) as (response, _):
            yield response

    @contextlib.contextmanager
    def _exchange(
        self, method: str, target: str, body: bytes | None, timeout: float | None
    ) -> Iterator[tuple[HTTPResponse, socket.socket]]:
        connection = HTTPConnection(self._host, self._port, timeout=self._timeout)
        with contextlib.closing(connection):
            with self._reaching():
                connection.request(method, target, body, self._headers)
                sock = connection.sock
                sock.settimeout(timeout)
                response = connection.getresponse()
            with response:
                if response.status != 200:
                    raise self._refusal(response.status, self._read(response))
                yield response, sock

    def _read(self, response: HTTPResponse) -> Json:
        with self._reaching():
            return self._parse(response.read())

    def _lines(self, response: HTTPResponse) -> Iterator[Json]:
        # Not `readline`, which takes a connection that is cut for the end of the stream.
        rest = b""
        with self._reaching():
            while data := response.read1():
                *lines, rest = (rest + data).split(b"\n")
                for line in map(self._parse, lines):
                    if line.get("type") == "error":
                        raise self._refusal(503, line)
                    if line.get("type") != "heartbeat":
                        yield line

    def _parse(self, data: bytes) -> Json:
        with contextlib.suppress(ValueError):
            if isinstance(value := json.loads(data), dict):
                return value
        raise self._not_a_node()

    def _refusal(self, status: int, body: Json) -> Error:
        if not {"error", "message"} <= body.keys():
            return self._not_a_node()
        return Refused(status, str(body["error"]), str(body["message"]))

    def _not_a_node(self) -> Unreachable:
        return Unreachable(f"what answers at {self._url} is not the API of a node")

    @contextlib.contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise Unreachable(f"no answer from {self._url}: {error.strerror or error}") from error
        except HTTPException as error:
            raise Unreachable(f"the answer from {self._url} was cut off or garbled") from error


def _target(path: str, query: dict[str, object]) -> str:
    given = {name: value for name, value in query.items() if value is not None}
    _check_text(given)
    return f"{path}?{urlencode(given, doseq=True)}".removesuffix("?")


def _body(arguments: dict[str, object]) -> bytes:
    body: Json = {}
    for name, value in arguments.items():
        if isinstance(value, bytes):
            body[f"{name}_base64"] = base64.b64encode(value).decode()
        elif value is not None:
            body[name] = value
    _check_text(body)
    return json.dumps(body).encode()


def _check_text(arguments: Json) -> None:
    """Bytes of a command line that are not UTF-8 come as lone surrogates."""
    for name, value in arguments.items():
        try:
            json.dumps(value, ensure_ascii=False, default=str).encode()
        except UnicodeEncodeError:
            raise ConfigError(f"{name}: {value!r:.80} is not UTF-8 text") from None
