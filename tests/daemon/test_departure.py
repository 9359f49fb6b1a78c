"""A node that has left stays out under `--stay-out`, and otherwise joins afresh."""

import asyncio
import contextlib
import urllib.error
import urllib.request

import pytest

from now import Config, Node
from now.control.client import Refused, Unreachable
from now.daemon import agent, departure, endpoint


@pytest.fixture
async def config(tmp_path):
    """That of a node which joins a running founder."""
    async with Node(Config(open_network="test", sole_founder=True)) as founder:
        Config(open_network="test", seeds=[founder.status().address]).save(tmp_path)
        yield Config.load(tmp_path)


@contextlib.asynccontextmanager
async def running(config, *, stay_out):
    task = asyncio.create_task(agent._run_nodes(config, stay_out))
    try:
        yield task
    finally:
        task.cancel()
        await asyncio.wait([task])


def probe(directory, path):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with contextlib.suppress(OSError):
        try:
            reply = (found := endpoint.find(directory)) and opener.open(found.url + path)
        except urllib.error.HTTPError as error:
            reply = error
        with reply or contextlib.nullcontext():
            return reply and (reply.status, reply.read().decode().strip())
    return None


@pytest.mark.parametrize("stay_out", [True, pytest.param(False, marks=pytest.mark.soak)])
async def test_the_start_after_a_leave(config, tmp_path, until, stay_out):
    async def answers(path, *expected):
        await asyncio.to_thread(until, lambda: probe(tmp_path, path) == expected)

    async with running(config, stay_out=stay_out) as task:
        await answers("/readyz", 200, "member")
        await asyncio.to_thread(endpoint.connect(tmp_path).post, "/v1/leave")
        await task
    with pytest.raises(Unreachable, match="has left"):
        endpoint.connect(tmp_path)

    async with running(config, stay_out=stay_out):
        if stay_out:
            await answers("/readyz", 503, "left")
            await answers("/healthz", 200, "ok")
            with pytest.raises(Refused, match=r"has left, and stays out; `rm .*node\.left` lets"):
                await asyncio.to_thread(endpoint.connect(tmp_path).get, "/v1/status")
            (tmp_path / departure.FILE).unlink()
        await answers("/readyz", 200, "member")
    assert not (tmp_path / departure.FILE).exists(), "a stop is no leave"


async def test_a_leave_is_recorded_before_it_begins(config, tmp_path, monkeypatch):
    async def crash(*_, **__):
        raise SystemError

    monkeypatch.setattr(Node, "leave", crash)
    with pytest.raises(SystemError):
        await agent._RecordingNode(config).leave()
    assert (tmp_path / departure.FILE).exists()


@pytest.mark.soak
def test_a_process_that_stays_out_says_why_and_stops_on_a_signal(now, until, monkeypatch, tmp_path):
    departure.record(tmp_path)
    monkeypatch.setenv("NOW_STAY_OUT", "true")
    process = now.start("run", "--open-network", "test", "--sole-founder")
    until(lambda: "has left, and stays out" in now.fails("status"))
    process.terminate()
    assert "unknown variable" not in process.communicate()[1]
    assert process.returncode == 0
