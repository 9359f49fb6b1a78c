"""The FastAPI example, under uvicorn, as a member of a network."""

import asyncio
import contextlib
import os
import socket
import sys
from pathlib import Path

import aiohttp

import now

EXAMPLES = Path(__file__).parents[2] / "examples"


@contextlib.asynccontextmanager
async def service(directory):
    """Requests wait in the socket's backlog until the lifespan has started."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = "http://{}:{}".format(*listener.getsockname())
        server = await asyncio.create_subprocess_exec(
            *(sys.executable, "-m", "uvicorn", "--app-dir", EXAMPLES, "fastapi_service:app"),
            *("--fd", str(listener.fileno())),
            env={**os.environ, "NOW_DIR": str(directory)},
            pass_fds=[listener.fileno()],
            stderr=asyncio.subprocess.PIPE,
        )
    try:
        async with aiohttp.ClientSession(url) as client:
            yield client
    finally:
        with contextlib.suppress(ProcessLookupError):
            server.terminate()
        log = (await server.communicate())[1].decode()
        print(log)
    assert "Application shutdown complete" in log


async def notices(client, count):
    while True:
        async with client.get("/notices") as response:
            if len(board := await response.json()) >= count:
                return [(notice["sender"], notice["text"]) for notice in board]
        await asyncio.sleep(0.02)


async def test_the_service_posts_reads_and_resumes_its_seat(tmp_path):
    async with (
        now.Node(now.Config(open_network="board", sole_founder=True)) as peer,
        peer.subscribe("notices") as inbox,
    ):
        config = now.Config(open_network="board", seeds=[peer.status().address])
        config.save(tmp_path)
        async with service(tmp_path) as client:
            async with client.post("/notices", json={"text": "héllo"}) as response:
                assert response.status == 204
            assert (await anext(inbox)).payload == "héllo".encode()
            async with client.post("/notices", json={"text": "x" * 1_001}) as response:
                assert response.status == 422
            await peer.broadcast(b"\xff", "notices")
            assert await notices(client, 2) == [(config.identity.id, "héllo"), (peer.id, "\ufffd")]

        epoch = peer.status().epoch
        async with service(tmp_path) as client:
            await peer.broadcast(b"again", "notices")
            assert await notices(client, 1) == [(peer.id, "again")]
        assert peer.status().epoch == epoch
