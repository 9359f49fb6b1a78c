"""Keys, tokens and state stay out of git, and what a command has written outlasts a power cut."""

import errno
import fcntl
import os
import shutil
import stat
import subprocess
from pathlib import Path

import pytest

from now import Config
from now.control import token
from now.node.log import log
from now.storage.data_dir import DataDir

INIT = ("init", "--founder", "127.0.0.1:7000")
PUBLIC = {".gitignore", "network.toml", "register.toml", "node.toml", "node.cert"}


@pytest.fixture
def untracked(now, monkeypatch):
    """Makes the working directory a repository, and lists what `git add .` would take there."""
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    for name in [name for name in os.environ if name.startswith("GIT_")]:
        monkeypatch.delenv(name)
    subprocess.run(("git", "init", "--quiet"), check=True)
    listing = ("git", "ls-files", "--others", "--exclude-per-directory=.gitignore")
    return lambda: set(subprocess.check_output(listing, text=True).splitlines())


def keep_state(directory):
    """Leaves a state, and one that was set aside."""
    config = Config(directory=directory, open_network="test", seeds=["127.0.0.1:1"])
    data_dir = DataDir(config, log, sync=False)
    data_dir.open()
    data_dir.start_afresh("a test")
    data_dir.close()


def admit(now, network, node):
    id = now("keygen", "--dir", node).strip()
    return ("admit", id, "--dir", network, "--address", "127.0.0.1:7000", "--out", node)


def fill(now, directory):
    now(*INIT, "--dir", directory)
    now(*admit(now, directory, directory))
    token.ensure(directory)
    keep_state(directory)


def test_each_new_directory_ignores_itself(now, untracked):
    now(*INIT, "--dir", "deep/net")
    now(*admit(now, "deep/net", "node"))
    Config(open_network="test", sole_founder=True).save("saved")
    keep_state("state")
    Path("token").mkdir()
    token.ensure("token")
    assert untracked() == set()


@pytest.mark.parametrize("own", [None, b"", b"*.log", b"*.log\r\n", b"caf\xe9\n"])
def test_in_a_project_only_our_private_files_are_ignored(now, untracked, own):
    if own is not None:
        Path(".gitignore").write_bytes(own)
    fill(now, ".")
    Path("app.py").touch()
    assert untracked() == PUBLIC | {"app.py"}
    held = Path(".gitignore").read_bytes()
    assert held.startswith(own or b"")
    assert held.splitlines()[: bool(own)] == (own or b"").splitlines()
    assert held.count(b"/node.key") == 1


def test_an_empty_working_directory_may_yet_become_a_project(now):
    now("keygen")
    assert "*" not in Path(".gitignore").read_text().split()


def test_directories_of_the_earlier_release_are_covered_at_their_next_use(now, untracked):
    now(*INIT, "--dir", "net")
    command = admit(now, "net", "node")
    for directory in ("net", "node"):
        Path(directory, ".gitignore").unlink()
    now(*command)
    keep_state("node")
    assert {Path(name).name for name in untracked()} == PUBLIC


def test_a_gitignore_that_is_a_link_is_left_alone_with_a_warning(now, caplog):
    Path(".gitignore").symlink_to("elsewhere")
    now("keygen")
    assert "cannot keep secrets out of git" in caplog.text
    assert not Path("elsewhere").exists()


def test_every_name_is_synced_once_it_is_final(now, monkeypatch, tmp_path):
    durable, fsync = {}, os.fsync

    def entries(directory):
        return {(entry.name, entry.inode()) for entry in os.scandir(directory)}

    def noting(descriptor):
        if stat.S_ISDIR((status := os.fstat(descriptor)).st_mode):
            durable[status.st_ino] = entries(descriptor)
        fsync(descriptor)

    def assert_durable():
        for directory, *_ in os.walk(tmp_path):
            assert durable.get(os.stat(directory).st_ino) == entries(directory), directory

    monkeypatch.setattr(os, "fsync", noting)
    now(*INIT, "--dir", "deep/net")
    assert_durable()
    command = admit(now, "deep/net", "node")
    assert_durable()
    for step in (command, (*command[:-1], "deep/er/out"), ("revoke", *command[1:4])):
        now(*step)
        assert_durable()
    token.ensure("node")
    assert_durable()
    Config(open_network="test", sole_founder=True).save("saved")
    assert_durable()


@pytest.mark.parametrize(("number", "status"), [(errno.EINVAL, 0), (errno.EIO, 1)])
def test_a_failed_sync_is_an_error_unless_it_is_unsupported(now, monkeypatch, number, status):
    def failing(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(number, os.strerror(number))

    monkeypatch.setattr(os, "fsync", failing)
    result = now.run("keygen")
    assert (result.status, "cannot write node.key" in result.err) == (status, bool(status))


def test_the_register_is_locked_as_nfs_requires_or_the_error_says_why(now, monkeypatch):
    def like_nfs(file, _operation):
        if fcntl.fcntl(file, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
            raise OSError(errno.EBADF, os.strerror(errno.EBADF))

    now(*INIT, "--dir", "net")
    command, key = admit(now, "net", "node"), Path("net/authority.key").read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(fcntl, "flock", like_nfs)
        now(*command)
        patch.setattr(os, "access", lambda _, mode: mode != os.W_OK)
        assert "let its owner write to it, or move the directory" in now.fails(*command)
    monkeypatch.setattr(os, "access", lambda _, mode: mode != os.W_OK)
    now(*command)  # On a local disk, the key may be read-only.
    assert Path("net/authority.key").read_bytes() == key
