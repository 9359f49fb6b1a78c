"""`now run` when its name server is silent, and when it has no file descriptors left."""

import contextlib
import os
import resource
import socket
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = [
    pytest.mark.soak,
    pytest.mark.skipif(sys.platform != "linux", reason="needs namespaces and prlimit"),
]

UNSHARE = ["unshare", "--map-root-user", "--mount", "--net", "--pid", "--kill-child"]
OPEN = ("--open-network", "test")

# It runs in namespaces of its own, where the only name server is a socket that nobody reads. A
# lookup there lasts 150 s, so the node cannot have waited for one if the script ends in time.
SILENT_DNS = """
import os, pathlib, socket, subprocess, sys

subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
for name, text in {
    "resolv.conf": "nameserver 127.0.0.1\\noptions timeout:30 attempts:5\\n",
    "nsswitch.conf": "hosts: files dns\\n",
    "hosts": "127.0.0.1 live.test\\n",
}.items():
    pathlib.Path(name).write_text(text)
    subprocess.run(["mount", "--bind", name, f"/etc/{name}"], check=True)
server = socket.socket(type=socket.SOCK_DGRAM)
server.bind(("127.0.0.1", 53))

now, network = [sys.executable, "-m", "now"], ["--open-network", "test"]
seeds = [f"--seed=dead-{number}.test:7000" for number in range(6)] + ["--seed=live.test:7000"]
founder = subprocess.Popen(
    [*now, "run", "--dir", "a", *network, "--sole-founder", "--listen", "127.0.0.1:7000"]
)
joiner = subprocess.Popen([*now, "run", "--dir", "b", *network, *seeds])
subprocess.run([*now, "status", "--dir", "b", "--wait", "60"], check=True)
assert b"dead-" in server.recv(512)
for node in (joiner, founder):
    node.terminate()
    assert node.wait() == 0
"""


@pytest.mark.usefixtures("now")
def test_names_that_hang_keep_a_node_neither_from_its_live_seed_nor_from_exiting():
    if subprocess.run([*UNSHARE, "ip", "link"], check=False, capture_output=True).returncode:
        pytest.skip("needs user namespaces, and iproute2")
    command = [*UNSHARE, "--mount-proc", sys.executable, "-c", SILENT_DNS]
    result = subprocess.run(command, check=False, capture_output=True, text=True, timeout=100)
    assert result.returncode == 0, result.stderr


def test_a_node_outlives_a_want_of_descriptors(now, port, until):
    address = ("127.0.0.1", port())
    seed = f"127.0.0.1:{address[1]}"
    with Path("a.log").open("w") as log:
        node = now.start("run", "--dir", "a", *OPEN, "--sole-founder", "--listen", seed, stderr=log)
    now.start("run", "--dir", "b", *OPEN, "--seed", seed, stderr=subprocess.DEVNULL)
    now("status", "--dir", "b", "--wait", 120)
    limits = resource.prlimit(node.pid, resource.RLIMIT_NOFILE)
    held = len(os.listdir(f"/proc/{node.pid}/fd"))
    resource.prlimit(node.pid, resource.RLIMIT_NOFILE, (held, limits[1]))
    with contextlib.ExitStack() as stack:
        for _ in range(20):
            stack.enter_context(socket.create_connection(address))
        until(lambda: "cannot accept" in Path("a.log").read_text())
        # Each of these needs the node's vote, and so its disk.
        for number in range(20):
            now("kv", "put", f"key-{number}", "x" * 60_000, "--dir", "b")
    resource.prlimit(node.pid, resource.RLIMIT_NOFILE, limits)
    assert len(now.json("status", "--dir", "a")["members"]) == 2
    assert "Traceback" not in Path("a.log").read_text()
