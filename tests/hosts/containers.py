"""A stand-in for a container engine, so that the commands under deploy/ run as they are written.

The base image is this machine's /usr, with its python3. A container has a read-only root, its own
process ids, and the network of a `Host`. Cgroups and seccomp are left out.
"""

import os
import shlex
import shutil
import signal
import sys
import tomllib
from pathlib import Path

from tests.deploy import files
from tests.hosts.network import PATIENCE, run, until

PYTHON = "/usr/bin/python3"
PATH = "/usr/sbin:/usr/bin:/sbin:/bin"

_SYSTEM = ("usr", "bin", "sbin", "lib", "lib64")
_DEVICES = ("null", "urandom")


class Image:
    def __init__(self, root):
        self.root = root
        self._base = {f"/dev/{name}": (Path("/dev", name), "rw") for name in _DEVICES}
        for name in ("etc", "proc", "tmp"):
            (root / name).mkdir(parents=True)
        for path in (Path("/", name) for name in _SYSTEM):
            if path.is_symlink():
                (root / path.name).symlink_to(path.readlink())
            elif path.exists():
                self._base[str(path)] = (path, "ro")
        (root / "etc/nsswitch.conf").write_text("hosts: files\n")

    def path(self, inside):
        return self.root / inside.lstrip("/")

    def command(self, argv, environment, mounts, *, user="0:0", allow=(), cwd="/", mode="ro"):
        """The command line that runs `argv` as the first process of a container.

        `mounts` maps a path inside to its source and "ro" or "rw". `allow` lists capabilities.
        """
        steps = [("mount", "--bind", "-o", mode, self.root, self.root)]
        for inside, (source, access) in (self._base | mounts).items():
            target = self.path(inside)
            target.parent.mkdir(parents=True, exist_ok=True)
            if not target.exists():
                target.mkdir() if source.is_dir() else target.touch()
            steps.append(("mount", "--bind", "-o", access, source, target))
        steps.append(("mount", "-t", "proc", "proc", self.path("/proc")))
        uid, gid = user.split(":")
        kept = "".join(f",+{name.lower()}" for name in allow)
        start = ("exec", "chroot", self.root, "setpriv", "--no-new-privs", "--clear-groups")
        start += (f"--reuid={uid}", f"--regid={gid}", f"--bounding-set=-all{kept}")
        start += ("--pdeathsig=KILL", "env", "--ignore-environment", f"--chdir={cwd}")
        variables = {"PATH": PATH} | environment
        steps.append((*start, *(f"{name}={value}" for name, value in variables.items()), *argv))
        script = "\n".join(shlex.join(map(str, step)) for step in steps)
        return ("unshare", "--mount", "--pid", "--fork", "--kill-child", "sh", "-ec", script)


def build(directory):
    """Follow the Dockerfile. The builder has no network, so its packages are fetched first."""
    project = tomllib.loads((files.CHECKOUT / "pyproject.toml").read_text())
    wanted = project["build-system"]["requires"] + project["project"]["dependencies"]
    wheels = directory / "wheels"
    run(sys.executable, "-m", "pip", "--python", PYTHON, "download", "--dest", wheels, *wanted)
    offline = {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": "/wheels"}, {"/wheels": (wheels, "ro")}

    context = directory / "context"
    for name in files.context(files.CHECKOUT):
        (context / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(files.CHECKOUT / name, context / name)

    named = {}
    for stage in files.stages():
        image, cwd = Image(directory / f"stage{len(named)}"), "/"
        for instruction, rest in stage:
            match instruction, rest.split():
                case "FROM", [*_, name]:
                    named[name] = image
                case "WORKDIR", [cwd]:
                    image.path(cwd).mkdir(parents=True)
                case "COPY", [option, source, target] if option.startswith("--from="):
                    source = named[option.removeprefix("--from=")].path(source)
                    shutil.copytree(source, image.path(target), symlinks=True)
                case "COPY", [*sources, target]:
                    for source in (context / name for name in sources):
                        copy = shutil.copytree if source.is_dir() else shutil.copy
                        copy(source, image.path(cwd) / target)
                case "RUN", _:
                    shell = ("sh", "-c", rest)
                    command = image.command(shell, *offline, allow=["all"], cwd=cwd, mode="rw")
                    run("unshare", "--net", *command, umask=0o022)
                case _:
                    known = ("ENV", "USER", "VOLUME", "EXPOSE", "HEALTHCHECK", "ENTRYPOINT", "CMD")
                    assert instruction in known
    return image


class Container:
    """What is not given comes from the Dockerfile."""

    def __init__(self, image, host, mounts, environment=(), user=None, allow=()):
        self.host = host
        self.process = None
        self._image, self._mounts, self._allow = image, mounts, allow
        self._defaults = files.image()
        self._user = user or self._defaults["user"]
        own = self._defaults["environment"]
        self._environment = {name: value.replace("$PATH", PATH) for name, value in own.items()}
        self._environment.update(environment)

    def start(self, entrypoint=None, arguments=None, name="node"):
        if entrypoint is None:
            entrypoint = self._defaults["entrypoint"]
            arguments = self._defaults["command"] if arguments is None else arguments
        self.process = self.host.spawn(name, *self._command([*entrypoint, *(arguments or ())]))

    def run(self, *argv):
        """Like `docker exec`, but with process ids of its own."""
        return self.host.run(*self._command(argv))

    def pid(self):
        children = Path(f"/proc/{self.process.pid}/task/{self.process.pid}/children")
        return int(children.read_text())

    def stop(self, number=signal.SIGTERM):
        """Returns the exit code."""
        os.kill(self.pid(), number)
        return self.process.wait(PATIENCE)

    def await_log(self, name, text):
        what = f"{self.host.name} prints {text!r}"
        until(what, lambda: any(text in line for line in self.host.read(name)))

    def _command(self, argv):
        return self._image.command(
            argv, self._environment, self._mounts, user=self._user, allow=self._allow
        )


def publish(path, names, family="ipv4"):
    """Write a hosts file, which stands in for DNS. Containers see the change at once."""
    lines = [f"{getattr(host, family)} {name}\n" for name, host in names.items()]
    path.write_text("".join(["127.0.0.1 localhost\n", *lines]))
    path.chmod(0o644)
