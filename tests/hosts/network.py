"""Hosts on one switch, each in a network namespace. Nothing leads from them to the real network.

The namespaces have no names: each lasts as long as a process that ends with the tests, so a run
that is killed leaves nothing behind.
"""

import contextlib
import itertools
import json
import subprocess
import time
from pathlib import Path

PATIENCE = 180
_WITH_US = ("setpriv", "--pdeathsig", "KILL")


def run(*command, **options):
    """Returns what the command printed, and fails with that if it did not succeed."""
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE + 30, **options)
    assert done.returncode == 0, f"{command}: exit {done.returncode}\n{done.stdout}{done.stderr}"
    return done.stdout


def until(what, condition):
    """Returns the first true value of `condition()`."""
    start = time.monotonic()
    while not (value := condition()):
        assert time.monotonic() - start < PATIENCE, f"after {PATIENCE} s, still waiting: {what}"
        time.sleep(0.25)
    print(f"{time.monotonic() - start:5.1f} s until {what}")
    return value


class Namespace:
    def __init__(self, stack, directory):
        self.directory = directory
        self._stack = stack
        directory.mkdir()
        command = ("unshare", "--net", "sh", "-c", "echo; exec cat")
        holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        stack.enter_context(holder)
        assert holder.stdout.readline(), "cannot make a network namespace"
        self.pid = holder.pid
        self.enter = ("nsenter", f"--net=/proc/{self.pid}/ns/net")
        self.ip("link set lo up")

    def run(self, *command, **options):
        return run(*self.enter, *command, cwd=self.directory, **options)

    def ip(self, *commands):
        self.run("ip", "-batch", "-", input="\n".join(commands) + "\n")

    def spawn(self, name, *command):
        """The process is killed when the network ends. It writes `name.out` and `name.log`."""
        with (
            (self.directory / f"{name}.out").open("a") as out,
            (self.directory / f"{name}.log").open("a") as log,
        ):
            process = subprocess.Popen(
                (*_WITH_US, *self.enter, *command),
                cwd=self.directory,
                stdin=subprocess.PIPE,
                stdout=out,
                stderr=log,
            )
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process

    def read(self, name):
        """The complete lines of a file that is being written."""
        return (self.directory / name).read_text().split("\n")[:-1]

    def get(self, url, token=""):
        """The status code, which is 0 if nothing answered, and the body."""
        command = (*self.enter, "curl", "--silent", "--noproxy", "*", "--max-time", "10", url)
        command += ("--write-out", "%{http_code}", "--header", f"Authorization: Bearer {token}")
        reply = subprocess.run(command, capture_output=True, text=True).stdout
        return int(reply[-3:]), reply[:-3]


class Host(Namespace):
    def __init__(self, stack, directory, number):
        super().__init__(stack, directory)
        self.name = directory.name
        # Both ranges are reserved for documentation.
        self.ipv4, self.ipv6 = f"192.0.2.{number}", f"2001:db8::{number}"

    def status(self, directory):
        """That of the node which runs here from that directory, or None."""
        with contextlib.suppress(FileNotFoundError, ValueError):
            url = json.loads((directory / "node.api").read_text())["url"]
            code, body = self.get(f"{url}/v1/status", (directory / "api.token").read_text().strip())
            return json.loads(body) if code == 200 else None
        return None


class Network:
    def __init__(self, stack: contextlib.ExitStack, directory: Path):
        self.directory = directory
        self._stack = stack
        self._numbers = itertools.count(1)
        self._switch = Namespace(stack, directory / "switch")
        self._switch.ip("link add switch type bridge mcast_snooping 0", "link set switch up")

    def add(self, name, delay=0):
        """`delay` is in milliseconds, each way between the host and the switch."""
        number = next(self._numbers)
        host, port = Host(self._stack, self.directory / name, number), f"port{number}"
        self._switch.ip(f"link add {port} type veth peer name eth0 netns {host.pid}")
        uplink = self._delay(port, delay) if delay else port
        self._switch.ip(f"link set {port} up", f"link set {uplink} master switch up")
        host.ip(
            f"address add {host.ipv4}/24 dev eth0",
            f"address add {host.ipv6}/64 dev eth0 nodad",
            "link set eth0 up",
        )
        return host

    @contextlib.contextmanager
    def partition(self, some, others):
        """Packets between the two sides vanish, and no connection is reset."""
        for side, far in ((some, others), (others, some)):
            rules = f"""table inet partition {{
                chain input {{
                    type filter hook input priority 0
                    ip saddr {{ {", ".join(host.ipv4 for host in far)} }} drop
                    ip6 saddr {{ {", ".join(host.ipv6 for host in far)} }} drop
                }}
            }}
            """
            for host in side:
                host.run("nft", "--file", "-", input=rules)
        yield
        for host in (*some, *others):
            host.run("nft", "delete table inet partition")

    def _delay(self, port, delay):
        """Pass the link through VDE's wirefilter, which works on kernels without netem."""
        near, far, bridge = (f"{port}{end}" for end in ("near", "far", "bridge"))
        self._switch.ip(
            f"tuntap add {near} mode tap",
            f"tuntap add {far} mode tap",
            f"link add {bridge} type bridge mcast_snooping 0",
            f"link set {port} master {bridge}",
            f"link set {near} master {bridge} up",
            f"link set {bridge} up",
        )
        hub = self._switch.directory / port
        self._switch.spawn(near, "vde_switch", "--hub", "--tap", near, "--sock", hub)
        until(f"the hub of {port} listens", (hub / "ctl").exists)
        self._switch.spawn(far, "wirefilter", "-v", f"{hub}:tap://{far}", "-d", str(delay))
        return far


def settled(statuses):
    """Whether these nodes are members, at rest, of rosters that hold them and nobody else."""
    if not all(status and status["state"] == "member" for status in statuses):
        return False
    seated = {}
    for status in statuses:
        seated.setdefault(status["cluster"], set()).add(status["id"])
    return all(
        not status["busy"] and set(status["members"]) == seated[status["cluster"]]
        for status in statuses
    )
