"""A fake resolver, so that no test asks the machine's."""

import socket
import threading
from collections import Counter


class Names:
    """Stands in for `socket.getaddrinfo`. A name that is `held` blocks until it is released."""

    def __init__(self, monkeypatch):
        self.hosts = {}
        self.asked = Counter()
        self._gates = {}
        self._numeric = socket.getaddrinfo
        monkeypatch.setattr(socket, "getaddrinfo", self._look_up)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for gate in self._gates.values():
            gate.set()

    def hold(self, *names):
        self._gates.update({name: threading.Event() for name in names})

    def release(self, name):
        self._gates[name].set()

    def _look_up(self, host, port, **options):
        options["flags"] = socket.AI_NUMERICHOST
        if not host.endswith(".test"):
            return self._numeric(host, port, **options)
        self.asked[host] += 1
        if gate := self._gates.get(host):
            gate.wait()
        if host not in self.hosts:
            raise socket.gaierror(socket.EAI_NONAME, "no such name")
        return [each for ip in self.hosts[host] for each in self._numeric(ip, port, **options)]
