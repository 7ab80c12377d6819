"""A model behind UM-Bridge servers: JSON over HTTP."""

import http.client
import json
import socket
import threading
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, JsonValue, model_validator

from hpcmlmc._errors import SolveError, Unavailable
from hpcmlmc._schema import BadKey, Count, Flag, Positive, suggestion
from hpcmlmc._types import Array
from hpcmlmc.models.adapter import ExternalSolver, UserSolver, each_sample
from hpcmlmc.models.base import joined
from hpcmlmc.sampling.inputs import Values

_MAX_REPLY = 2**26
_CONNECTING = 10.0  # seconds
_REST = 30.0  # seconds for which an address that has failed is tried last
_Index = Annotated[Count, Field(ge=0)]


def _address(url: str) -> str:
    with suppress(ValueError):
        parts = urlsplit(url.strip())
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and not parts.username:
            return url.strip().rstrip("/")
    raise ValueError(f'must be an address like "http://localhost:4242", not {url!r:.80}.')


class UmbridgeTable(ExternalSolver):
    """A model on one or more UM-Bridge servers."""

    type: Literal["umbridge"] = "umbridge"
    url: Annotated[
        list[Annotated[str, AfterValidator(_address)]],
        Field(min_length=1),
        BeforeValidator(lambda value: [value] if isinstance(value, str) else value),
    ]
    """An address, or a list of servers of the same model, among which solves are spread."""
    name: str = "forward"
    """The model's name on the server."""
    vectors: list[list[str]] = Field(default_factory=list)
    """The inputs in each of the model's input vectors. By default there is one, in the order of `inputs`."""
    output: tuple[_Index, _Index] = (0, 0)
    """The output vector, and the entry of it, counted from 0."""
    gradient: Flag | None = None
    """With true, `form` asks the server for derivatives, in place of finite differences."""
    config: dict[str, JsonValue] = Field(default_factory=dict)
    """Sent with each request, along with `level` and this level's values from `levels`."""
    timeout: Annotated[Positive, Field(le=1e6)] = 600.0
    """The seconds to wait for an answer."""
    retries: Annotated[Count, Field(ge=0, le=20)] = 3
    """How often a request that got no answer is sent again, after trying each address once."""

    @model_validator(mode="before")
    @classmethod
    def _one_vector(cls, data: Any) -> Any:
        if isinstance(data, dict) and isinstance(data.get("inputs"), dict):
            return {"vectors": [list(data["inputs"])]} | data
        return data

    @model_validator(mode="after")
    def _sends_every_input(self) -> Self:
        sent = [name for vector in self.vectors for name in vector]
        for name in sent:
            if name not in self.inputs:
                raise BadKey("vectors", f"has {name!r:.80}, which is no input. {suggestion(name, self.inputs)}")
        for name in set(self.inputs) - set(sent):
            raise BadKey(f"inputs.{name}", "is in none of model.vectors.")
        for name in set(self.config) & set(self.settings(0)):
            raise BadKey(f"config.{name}", "is set for each solve, from its level.")
        return self

    def build(self) -> "Umbridge":
        return Umbridge(self)


class _NoAnswer(Exception):
    pass


class _Server:
    def __init__(self, url: str, timeout: float) -> None:
        self.url, self._timeout, self._parts = url, timeout, urlsplit(url)
        self._connection: http.client.HTTPConnection | None = None
        self.failed_at = -float("inf")
        self.checked: set[int] = set()

    def ask(self, path: str, body: Any = None) -> tuple[int, Any]:
        """The status and the JSON of the reply, or its text. Raises TimeoutError or _NoAnswer."""
        reused = self._connection is not None
        try:
            return self._exchange(path, None if body is None else json.dumps(body).encode())
        except BaseException as error:
            if self._connection:
                self._connection.close()
            connected, self._connection = self._connection is not None, None
            if not isinstance(error, OSError | http.client.HTTPException) or (
                isinstance(error, TimeoutError) and connected
            ):
                raise
            if reused:  # the server may just have closed an idle connection
                return self.ask(path, body)
            raise _NoAnswer(getattr(error, "strerror", None) or repr(error)) from None

    def _exchange(self, path: str, body: bytes | None) -> tuple[int, Any]:
        if self._connection is None or self._connection.sock is None:
            kind = http.client.HTTPSConnection if self._parts.scheme == "https" else http.client.HTTPConnection
            self._connection, opened = None, kind(self._parts.netloc, timeout=min(self._timeout, _CONNECTING))
            opened.connect()
            opened.sock.settimeout(None)
            self._connection = opened
        # A socket's own time-out is for each read, and would let a server that trickles hold a worker for ever.
        link, expired = self._connection.sock, threading.Event()

        def expire() -> None:
            expired.set()
            with suppress(OSError):
                link.shutdown(socket.SHUT_RDWR)

        timer = threading.Timer(self._timeout, expire)
        timer.daemon = True
        timer.start()
        try:
            headers = {"Content-Type": "application/json"}
            self._connection.request("GET" if body is None else "POST", self._parts.path + path, body, headers)
            with self._connection.getresponse() as response:
                data = response.read(_MAX_REPLY)
        finally:
            timer.cancel()
            if expired.is_set():
                raise TimeoutError
        if response.status in (429, 502, 503, 504):
            raise _NoAnswer(f"HTTP {response.status} {response.reason}")
        try:
            return response.status, json.loads(data)
        except ValueError:
            return response.status, data.decode(errors="replace")


class Umbridge(UserSolver):
    solver = "umbridge"
    one_at_a_time = True

    def __init__(self, table: UmbridgeTable) -> None:
        super().__init__(table, assumed_seconds=1.0)
        self._table, self.has_gradient = table, bool(table.gradient)
        self._servers = [_Server(url, table.timeout) for url in table.url]
        self._turn = zlib.crc32(f"{socket.gethostname()} {threading.get_native_id()}".encode())

    def __reduce__(self) -> tuple[Any, ...]:
        return Umbridge, (self._table,)

    def respond(self, level: int, values: Values) -> Array:
        return np.array([self._solve(level, sample, self._value) for sample in each_sample(values)])

    def gradient(self, level: int, normals: Array) -> Array:
        def derivatives(values: Values) -> Any:
            return joined([self._solve(level, sample, self._derivatives) for sample in each_sample(values)], np.array)

        return self.chain_rule(level, normals, derivatives)

    def _solve(self, level: int, sample: dict[str, float], ask: Callable[[_Server, dict[str, Any]], Any]) -> Any:
        table, self._turn = self._table, self._turn + 1
        request = {"name": table.name, "config": table.config | table.settings(level)}
        problems: dict[str, str] = {}
        too_slow = False
        for attempt in range(len(self._servers) + table.retries):
            if (again := attempt - len(self._servers)) >= 0:
                time.sleep(min(0.25 * 2**again, 10.0))
            server = self._next_server()
            try:
                self._check(server, level, request)
                vectors = [[sample[name] for name in vector] for vector in table.vectors]
                return ask(server, request | {"input": vectors})
            except TimeoutError:
                problems[server.url], too_slow = f"no answer within {table.timeout:g} s", level in server.checked
            except _NoAnswer as error:
                problems[server.url] = str(error)
            server.failed_at = time.monotonic()
        said = "; ".join(f"{url}: {problem}" for url, problem in problems.items())
        raise (SolveError if too_slow else Unavailable)(
            f"no UM-Bridge server answered in {attempt + 1} tries ({said})."
        )

    def _next_server(self) -> _Server:
        """Each in turn, apart from those that have failed lately."""
        rested = [server for server in self._servers if time.monotonic() - server.failed_at > _REST]
        return rested[self._turn % len(rested)] if rested else min(self._servers, key=lambda server: server.failed_at)

    def _check(self, server: _Server, level: int, request: dict[str, Any]) -> None:
        if level in server.checked:
            return
        table, (_, info) = self._table, server.ask("/Info")
        if not isinstance(info, dict) or not isinstance(info.get("models"), list):
            raise Unavailable(f"{server.url} is not a UM-Bridge server.")
        if table.name not in info["models"]:
            raise Unavailable(
                f"{server.url} has no model {table.name!r}. {suggestion(table.name, map(str, info['models']))}"
            )
        sizes, given = server.ask("/InputSizes", request)[1], [len(vector) for vector in table.vectors]
        if not isinstance(sizes, dict) or sizes.get("inputSizes") != given:
            raise Unavailable(f"the study gives input vectors of sizes {given}, but {server.url} says {sizes!r:.200}.")
        server.checked.add(level)

    def _reply(self, server: _Server, path: str, request: dict[str, Any]) -> Any:
        status, reply = server.ask(path, request)
        if isinstance(reply, dict) and isinstance(error := reply.get("error"), dict):
            kind = Unavailable if error.get("type") in ("ModelNotFound", "UnsupportedFeature") else SolveError
            raise kind(f"{server.url} answered {error.get('type')}: {error.get('message')!s:.500}")
        if status != 200:
            raise (SolveError if status == 500 else Unavailable)(f"{server.url} answered HTTP {status}: {reply!r:.200}")
        return reply

    def _derivatives(self, server: _Server, request: dict[str, Any]) -> dict[str, float]:
        (vector, entry), found = self._table.output, dict.fromkeys(self._table.inputs, 0.0)
        reply = self._reply(server, "/OutputSizes", {key: request[key] for key in ("name", "config")})
        try:
            weights = np.eye(reply["outputSizes"][vector])[entry].tolist()
            for number, names in enumerate(self._table.vectors):
                reply = self._reply(server, "/Gradient", request | {"outWrt": vector, "inWrt": number, "sens": weights})
                for name, value in zip(names, reply["output"], strict=True):
                    found[name] += float(value)
        except (LookupError, TypeError, ValueError):
            raise Unavailable(f"{server.url} answered {reply!r:.200}, which gives no gradient.") from None
        return found

    def _value(self, server: _Server, request: dict[str, Any]) -> float:
        (vector, entry), reply = self._table.output, self._reply(server, "/Evaluate", request)
        try:
            value = reply["output"][vector][entry]
            return float("nan" if value is None else value)
        except (LookupError, TypeError, ValueError):
            raise Unavailable(f"{server.url} answered {reply!r:.200}, which has no output {[vector, entry]}.") from None
