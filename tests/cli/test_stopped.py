"""What a command says in the directory of a node that is not running."""

import asyncio
import contextlib
import re
import shlex
from pathlib import Path

import pytest

from now import Config, Error, Node, Stopped
from now.core import Core
from now.daemon import agent, endpoint
from transport import Authority, Identity

DIRECTORY = Path("it's my node")


@pytest.fixture
def authority():
    return Authority.generate()


@pytest.fixture
def config(now, authority):
    def make(directory=DIRECTORY, seeds=()):
        identity = Identity.generate()
        place = {} if seeds else {"founder": 0, "founders": 1}
        certificate = authority.admit(identity.key, **place)
        Config(
            identity=identity,
            authority=authority.identity.id,
            certificate=certificate,
            seeds=seeds,
        ).save(directory)
        return Config.load(directory)

    return make


@contextlib.asynccontextmanager
async def running(config):
    node = Node(config)
    async with agent.serving(node, config):
        await node.start()
        yield node


def hint(now, directory=DIRECTORY):
    """The words of the command that the error suggests."""
    said = now.fails("status", "--dir", directory)
    return shlex.split(re.search("`(.*)`|as in (.*)", said).expand(r"\1\2"))


async def test_a_revoked_node_says_so_until_it_has_a_new_key(now, config, authority):
    async with Node(config("founder")) as founder:
        own = config(seeds=[founder.status().address])
        with pytest.raises(Stopped):
            async with running(own) as node, node.events() as events:
                await founder.revoke(authority.revoke(own.identity.key))
                async for _ in events:
                    pass
    for command in (["status"], ["status", "--wait", 0.01], ["kv", "get", "key"]):
        said = await asyncio.to_thread(now.fails, *command, "--dir", DIRECTORY)
        assert "revoked" in said and "needs a new key" in said and "start it" not in said
    (DIRECTORY / "node.key").unlink()
    now("keygen", "--dir", DIRECTORY)
    assert hint(now)[:2] == ["now", "run"]


@pytest.mark.soak
async def test_so_does_one_that_was_revoked_under_now_run(now, config, authority):
    async with Node(config("founder")) as founder:
        own = config(seeds=[founder.status().address])
        process = now.start("run", "--dir", DIRECTORY)
        await asyncio.to_thread(now, "status", "--wait", 120, "--dir", DIRECTORY)
        await founder.revoke(authority.revoke(own.identity.key))
        await asyncio.to_thread(process.communicate)
    said = now.fails("status", "--dir", DIRECTORY)
    assert "revoked" in said and "start it" not in said


@pytest.mark.soak
async def test_a_node_that_has_left_or_cannot_start_says_so(now, config):
    own = config()
    async with running(own) as node:
        await node.leave()
    assert now.fails("status", "--dir", DIRECTORY).endswith("the node has left the network")
    with pytest.raises(Error) as refused:
        async with running(own):
            pass
    assert now.fails("status", "--dir", DIRECTORY).endswith(str(refused.value))


def test_a_node_that_was_killed_as_it_left_says_so(now, config):
    config()
    (DIRECTORY / "node.left").touch()
    assert now.fails("status", "--dir", DIRECTORY).endswith("it has left the network")


async def test_a_failure_is_told_until_the_next_run(now, config, monkeypatch):
    own = config()
    async with running(own) as node:
        with monkeypatch.context() as patch, pytest.raises(Stopped):
            patch.setattr(Core, "flush", lambda *_: 1 / 0)
            await node.broadcast(b"")
    assert "failed with ZeroDivisionError" in now.fails("status", "--dir", DIRECTORY)
    async with running(own):
        pass
    assert hint(now) == ["now", "run", "--dir", str(DIRECTORY)]


@pytest.mark.parametrize("record", [b"", b"\xff", b"[" * 10**5, b'{"version": 2}'], ids=len)
def test_a_damaged_record_says_nothing(now, config, record):
    config()
    (DIRECTORY / endpoint.STOPPED).write_bytes(record)
    assert hint(now)[:2] == ["now", "run"]


def test_hints_about_a_testnet_name_it_in_quotes(now, config, monkeypatch):
    config(DIRECTORY / "n0")
    (DIRECTORY / "testnet.json").touch()
    assert hint(now) == ["--dir", str(DIRECTORY / "n0")]
    assert hint(now, DIRECTORY / "n0") == ["now", "testnet", "status", "--dir", str(DIRECTORY)]
    monkeypatch.chdir(DIRECTORY / "n0")
    assert hint(now, ".") == ["now", "testnet", "status", "--dir", ".."]
