"""The client side of `now testnet`: starts the supervisor, sends it requests, and waits."""

import contextlib
import os
import shlex
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Future, wait
from pathlib import Path
from typing import Any

from now.config import directories, files
from now.control import token
from now.control.client import Client, Json
from now.daemon import endpoint
from now.daemon.testnet.manifest import (
    FILE,
    LOGS,
    NODE_NAME,
    Manifest,
    Shape,
    check_tag_options,
    log_of,
    log_tail,
)
from now.daemon.testnet.survey import problems, survey
from now.errors import ConfigError, Error, Timeout
from now.runtime.settings import Params

_POLL_SECONDS = 0.25
_STOP_SECONDS = 10
_NODES = 16
_MOST_PROCS = 8
_NEVER_OVERWRITTEN = ("authority.key", "register.toml", files.KEY)


class Remote:
    """The testnet in one directory, as a command sees it.

    `progress` is given the nodes' states while a call waits. All calls share one `timeout`.
    """

    def __init__(
        self,
        directory: Path,
        timeout: float = 60,
        progress: Callable[[list[Json]], None] = lambda _: None,
    ) -> None:
        self._directory = directory
        self._timeout = timeout
        self._deadline = time.monotonic() + timeout
        self._progress = progress

    def status(self) -> Json:
        manifest, found = Manifest.read(self._directory), self._find()
        return {
            "running": found is not None,
            "page": found and token.page_url(found.url, token.read(self._directory)),
            "nodes": survey(self._directory, manifest),
        }

    def crash_reports(self) -> list[str]:
        """Say which nodes have died unasked and why, by process, with the end of its log."""
        dead: dict[tuple[int, str | None], list[str]] = {}
        for node in Manifest.read(self._directory).nodes:
            if node.how == "died" and not endpoint.find(self._directory / node.name):
                dead.setdefault((node.process, node.ended), []).append(node.name)
        return [
            f"{', '.join(names)} died: {reason}\n{log_tail(log_of(self._directory, place))}"
            for (place, reason), names in dead.items()
        ]

    def up(self, options: Mapping[str, Any], *, fresh: bool) -> bool:
        """Start or resume the testnet, and return whether it resumed. A failure stops it all."""
        if self._find():
            raise Error(
                f"a testnet is running in {self._directory}; `{self._command('down')}` stops it"
            )
        shape = self._choose_shape(options, fresh)
        supervisor = self._spawn(shape)
        try:
            while not ((found := self._find()) and found.pid == supervisor.pid):
                if supervisor.poll() is not None:
                    tail = log_tail(log_of(self._directory, None))
                    raise Error(f"the supervisor exited with status {supervisor.poll()}\n{tail}")
                self._pause("the supervisor has not started")
            self._request("up")
            self.settle(fail_on_crash=True)
        except BaseException:
            supervisor.terminate()
            try:
                supervisor.wait(_STOP_SECONDS)
            except subprocess.TimeoutExpired:
                supervisor.kill()
            raise
        return shape is None

    def add(self, count: int, tag: Collection[str] = ()) -> list[str]:
        names: list[str] = self._request("add", count=count, tag=list(tag))
        self._await_members(names)
        return names

    def kill(self, name: str) -> bool:
        """Returns whether that took SIGKILL."""
        return bool(self._request("kill", name=name))

    def restart(self, name: str) -> None:
        self._request("restart", name=name)
        self._await_members([name])

    def settle(self, *, fail_on_crash: bool = False) -> None:
        """Wait until no membership work is left."""
        from now.testnet.settled import summary

        while True:
            self._connect()
            manifest, views = self._survey()
            if fail_on_crash and (dead := self.crash_reports()):
                raise Error("\n".join(dead))
            if not (left := problems(views, manifest)):
                return
            self._pause(f"the testnet has not settled: {summary(left)}")

    def down(self) -> bool:
        """Stop the supervisor, and return whether it was running.

        The lock on its endpoint file shows that the process id is still the supervisor's.
        """
        if not self._find():
            Manifest.read(self._directory)
            return False
        for number in (signal.SIGTERM, signal.SIGKILL):
            if found := self._find():
                with contextlib.suppress(ProcessLookupError):
                    os.kill(found.pid, number)
            deadline = time.monotonic() + _STOP_SECONDS
            while self._find() and time.monotonic() < deadline:
                time.sleep(0.02)
        return True

    def _choose_shape(self, options: Mapping[str, Any], fresh: bool) -> Shape | None:
        """The shape of a new testnet, or None to resume the one that is there."""
        from now.testnet import descriptors
        from now.testnet.founding import founder_behaviours

        directory = self._directory
        if (directory / FILE).exists():
            manifest = Manifest.read(directory)
            if manifest.launched and not fresh:
                for name, value in options.items():
                    if value != (held := getattr(manifest.shape, name)):
                        raise ConfigError(
                            f"{directory} holds a testnet with --{name.replace('_', '-')} {held};"
                            " give --fresh to delete it, or choose another --dir"
                        )
                total = len(manifest.nodes)
                procs = len({node.process for node in manifest.nodes})
                descriptors.reserve(-(-total // procs), total)
                return None
        elif directory.is_dir():
            for path in sorted(directory.iterdir()):
                if path.name in _NEVER_OVERWRITTEN or NODE_NAME.fullmatch(path.name):
                    raise ConfigError(f"{path} is in the way; choose another --dir")
        nodes = options.get("nodes", _NODES)
        procs = min(nodes, os.cpu_count() or 1, _MOST_PROCS)
        defaults = {"nodes": nodes, "procs": procs, "exchange": Params().exchange}
        shape = Shape.model_validate({**defaults, **options})
        if shape.procs > nodes:
            raise ConfigError(f"--procs may be at most --nodes, which is {nodes}")
        check_tag_options(range(nodes), shape.tag)
        founder_behaviours(nodes, shape.faulty)  # Refuses founders that could not found.
        descriptors.reserve(-(-nodes // shape.procs), nodes)
        return shape

    def _spawn(self, shape: Shape | None) -> "subprocess.Popen[bytes]":
        from now.testnet.process import environment

        directory = self._directory
        with files.reporting("write", directory):
            directories.make_private(directory)
            (directory / LOGS).mkdir(exist_ok=True)
        command = [sys.executable, "-P", "-m", "now.daemon.testnet.supervisor"]
        command += [str(directory.absolute()), *([shape.model_dump_json()] if shape else [])]
        with log_of(directory, None).open("ab") as log:
            return subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=environment(),
                start_new_session=True,
            )

    def _find(self) -> endpoint.Endpoint | None:
        return endpoint.find(self._directory, endpoint.TESTNET)

    def _connect(self) -> Client:
        if found := self._find():
            return Client(found.url, token.read(self._directory))
        Manifest.read(self._directory)
        raise Error(f"the testnet in {self._directory} is down; `{self._command('up')}` resumes it")

    def _command(self, verb: str) -> str:
        return f"now testnet {verb} --dir {shlex.quote(str(self._directory))}"

    def _request(self, verb: str, **arguments: object) -> Any:
        """Call the supervisor from a thread, which a time-out or Ctrl-C can leave behind."""
        client, reply = self._connect(), Future[Json]()

        def ask() -> None:
            try:
                reply.set_result(client.post(f"/testnet/{verb}", **arguments))
            except Error as error:
                reply.set_exception(error)

        threading.Thread(target=ask, daemon=True).start()
        while not wait([reply], _POLL_SECONDS).done:
            self._check_time("the testnet's processes are not ready")
        return reply.result()["result"]

    def _await_members(self, names: Collection[str]) -> None:
        from now.testnet.settled import summary

        while True:
            self._connect()
            manifest, views = self._survey()
            for node in map(manifest.find, names):
                if node.ended:
                    tail = log_tail(log_of(self._directory, node.process))
                    raise Error(f"{node.name} has ended: {node.ended}\n{tail}")
            late = [
                f"{view['name']} is {view['state']}: "
                + (view["reason"] or f"it waits for {view['waiting_for']}")
                for view in views
                if view["name"] in names and view["state"] != "member" and not view["faulty"]
            ]
            if not late:
                return
            self._pause(summary(late))

    def _survey(self) -> tuple[Manifest, list[Json]]:
        manifest = Manifest.read(self._directory)
        views = survey(self._directory, manifest)
        self._progress(views)
        return manifest, views

    def _pause(self, problem: str) -> None:
        self._check_time(problem)
        time.sleep(_POLL_SECONDS)

    def _check_time(self, problem: str) -> None:
        if time.monotonic() >= self._deadline:
            logs = self._directory / LOGS
            raise Timeout(f"after {self._timeout:g} s, {problem}\nThe logs are in {logs}")
