"""An embedded node releases every task, thread and descriptor, on either event loop."""

import asyncio
import gc
import logging
import os
import signal
import subprocess
import sys
import threading
import weakref

import pytest

import now

try:
    import uvloop
except ImportError:
    uvloop = None

LOOPS = [
    pytest.param(asyncio.new_event_loop, id="asyncio"),
    pytest.param(
        uvloop and uvloop.new_event_loop,
        id="uvloop",
        marks=pytest.mark.skipif(uvloop is None, reason="uvloop is not installed"),
    ),
]


def holdings():
    return {
        "tasks": len(asyncio.all_tasks()),
        "descriptors": len(os.listdir("/dev/fd")),
        # The loop's own pool, which resolves names, grows on demand and stays.
        "threads": sum(not t.name.startswith("asyncio_") for t in threading.enumerate()),
    }


def process_settings():
    root = logging.getLogger()
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    return handlers, root.level, list(root.handlers), os.getcwd()


async def warm_up():
    """uvloop keeps spare descriptors from its first server and connection on."""
    closed = asyncio.Event()

    def hang_up(_, writer):
        writer.close()
        closed.set()

    async with await asyncio.start_server(hang_up, "127.0.0.1", 0) as server:
        _, writer = await asyncio.open_connection(*server.sockets[0].getsockname())
        await closed.wait()
        writer.close()
        await writer.wait_closed()


@pytest.fixture
def no_collections():
    """Or the collector would close what a node forgot, and hide the leak."""
    gc.collect()
    gc.disable()
    yield
    gc.enable()


@pytest.mark.parametrize("new_loop", LOOPS)
def test_a_hundred_starts_and_stops_leave_nothing(new_loop, tmp_path, no_collections):
    async def settled(expected):
        """The peer closes its end of a connection a moment after the node has."""
        for _ in range(500):
            if all(count <= expected[kind] for kind, count in holdings().items()):
                break
            await asyncio.sleep(0.01)
        return holdings()

    async def main():
        errors, stopped = [], weakref.WeakSet()
        asyncio.get_running_loop().set_exception_handler(lambda _, error: errors.append(error))
        settings = process_settings()
        timing = now.Timing(grace=10, resend=20, gather=10, beat=20, suspect=60_000)
        founder = now.Config(open_network="test", sole_founder=True, timing=timing)
        await warm_up()
        before = holdings()

        async with now.Node(founder) as peer:
            seeds = [peer.status().address]
            config = now.Config(open_network="test", seeds=seeds, directory=tmp_path, timing=timing)
            alone = holdings()
            for run in range(100):
                async with now.Node(config) as node, node.subscribe() as inbox:
                    # With two members, a commit takes both: the node really is connected.
                    await node.broadcast(b"%d" % run)
                    assert (await anext(inbox)).payload == b"%d" % run
                    assert process_settings() == settings
                stopped.add(node)
            del node, inbox
            assert (await settled(alone))["descriptors"] == alone["descriptors"]

        assert await settled(before) == before
        assert not errors
        return stopped

    with asyncio.Runner(loop_factory=new_loop) as runner:
        stopped = runner.run(main())
        gc.collect()
        assert not list(stopped), "the loop, or a global, still refers to nodes that have stopped"


def test_embedding_loads_no_command_line_or_web_library():
    def loaded_by(code):
        command = [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"]
        return set(subprocess.check_output(command, text=True).split())

    assert not loaded_by("import now; now.Node") & {"typer", "aiohttp", "uvloop", "pytest", "numpy"}
    assert not loaded_by("import now.pytest_plugin") & {"now.node.node", "nacl", "pydantic"}
