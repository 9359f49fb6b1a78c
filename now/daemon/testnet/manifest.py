"""The `testnet.json` file: a testnet's options and its nodes, so that it can be resumed."""

import json
import re
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BaseModel, Field, ValidationError, model_validator

from now.config import files
from now.config.config import check_tags, naming
from now.daemon.settings import parse_tags
from now.errors import ConfigError
from now.runtime.settings import Exchange

FILE = "testnet.json"
LOGS = "logs"
NODE_NAME = re.compile(r"^n[0-9]+$")
_SOME_NODES = re.compile(r"n([0-9]{1,6})(?:-n?([0-9]{1,6}))?:")


class Shape(BaseModel):
    """The options of `now testnet up`."""

    nodes: int
    procs: Annotated[int, Field(ge=1)]
    cluster_size: int = 8
    cascade: bool = False
    faulty: dict[str, int] = {}
    timing: Literal["local", "lan", "wan"] = "lan"
    exchange: Exchange = "paper"
    """A new testnet always names it. A manifest that does not is from before there was a choice."""
    tag: list[str] = []
    """Each is NAME=VALUE, perhaps after the nodes that get it, as in `n2:` or `n0-n3:`."""


class NodeEntry(BaseModel):
    """One node of the testnet. `process` is the number of the worker that hosts it."""

    name: Annotated[str, Field(pattern=NODE_NAME)]
    id: str
    process: Annotated[int, Field(ge=0, le=1_000_000)]
    faulty: str | None = None
    ended: str | None = None
    """Why it is not running."""
    how: Literal["killed", "left", "died"] | None = None


class Manifest(BaseModel):
    """A testnet's settings and nodes, as `testnet.json` holds them."""

    version: Literal[1] = 1
    shape: Shape
    launched: bool = False
    """Whether every founder has been started. Until then there is nothing worth keeping."""
    nodes: list[NodeEntry] = []

    @model_validator(mode="after")
    def _check_nodes(self) -> Self:
        if self.launched and not self.nodes:
            raise ValueError("it lists no nodes")
        files.check_size(self.shape.model_dump(), "shape")
        return self

    @classmethod
    def read(cls, directory: Path) -> Self:
        path = directory / FILE
        if not path.exists():
            raise ConfigError(
                f"there is no testnet in {directory}; give --dir, or run `now testnet up`"
            )
        try:
            return cls.model_validate_json(files.read_text(path))
        except ValidationError as error:
            first = error.errors()[0]
            if first["loc"] == ("version",):
                raise ConfigError(f"{path}: a later release wrote it; upgrade now-over") from None
            cause = ": ".join([*map(str, first["loc"]), first["msg"]])
            raise ConfigError(f"{path} is damaged ({cause}); use another directory") from None

    def write(self, directory: Path) -> None:
        files.replace(directory / FILE, json.dumps(self.model_dump(), indent=2) + "\n")

    def find(self, name: str) -> NodeEntry:
        for node in self.nodes:
            if node.name == name:
                return node
        raise ConfigError(f"there is no node {name!r:.80}; they are n0 to n{len(self.nodes) - 1}")


def tags_of(number: int, given: Iterable[str]) -> dict[str, str]:
    """The tags of node `n<number>`, by the `--tag` options. Raises `ConfigError` for bad ones."""
    pairs = [f"name=n{number}"]
    for text in given:
        if (some := _SOME_NODES.match(text)) is None:
            pairs.append(text)
        elif int(some[1]) <= number <= int(some[2] or some[1]):
            pairs.append(text[some.end() :])
    tags = parse_tags(pairs)
    with naming("--tag"):
        check_tags(tags)
    return tags


def check_tag_options(numbers: range, given: Collection[str]) -> None:
    """Raises `ConfigError` for one that is bad, or that none of these nodes would get."""
    for text in given:
        some = _SOME_NODES.match(text)
        if some and not any(int(some[1]) <= n <= int(some[2] or some[1]) for n in numbers):
            these = f"n{numbers[0]} to n{numbers[-1]}"
            raise ConfigError(f"--tag {text!r:.80} names none of these nodes, which are {these}")
    for number in numbers:
        tags_of(number, given)


def log_of(directory: Path, process: int | None) -> Path:
    return directory / LOGS / ("supervisor.log" if process is None else f"p{process}.log")


def log_tail(log: Path, lines: int = 8) -> str:
    """The last lines of a log, to append to an error message."""
    try:
        with log.open("rb") as file:
            file.seek(max(0, log.stat().st_size - 4096))
            tail = file.read().decode(errors="replace").splitlines()[-lines:]
    except OSError as error:
        return f"Cannot read {log}: {error.strerror}"
    return "\n  ".join([f"{log} ends with:", *tail]) if tail else f"{log} is empty."
