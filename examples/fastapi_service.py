"""A notice board: a FastAPI service whose replicas share their notices through a node of their own.

    pip install fastapi uvicorn
    NOW_DIR=node-dir uvicorn --app-dir examples fastapi_service:app

Run one worker for each directory: a node is one process.
"""

import asyncio
import contextlib
import logging
import os
from collections import deque
from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import Annotated

from fastapi import Body, FastAPI, HTTPException, Request

import now

TOPIC = "notices"
MAX_LENGTH = 1_000


@dataclass(frozen=True)
class Notice:
    sender: str
    text: str


@contextlib.asynccontextmanager
async def lifespan(_: FastAPI) -> AsyncIterator[dict[str, object]]:
    node = now.Node(now.Config.load(os.environ.get("NOW_DIR", ".")))
    board = deque[Notice](maxlen=100)
    # Subscribing first catches all that a restarted node missed. On the way out the node stops,
    # which ends the subscription, and with it the task.
    async with node.subscribe(TOPIC) as inbox, asyncio.TaskGroup() as tasks, node:
        tasks.create_task(collect(inbox, board))
        yield {"node": node, "board": board}


async def collect(inbox: now.Subscription[now.Message], board: deque[Notice]) -> None:
    while True:
        try:
            async for message in inbox:
                # The sender is genuine, but it may be faulty and send any bytes.
                text = message.payload.decode(errors="replace")[:MAX_LENGTH]
                board.append(Notice(message.sender, text))
            return
        except now.Gap as gap:
            logging.getLogger(__name__).warning("missed up to %d notices", gap.missed)


app = FastAPI(lifespan=lifespan)


@app.post("/notices", status_code=204)
async def post(
    request: Request, text: Annotated[str, Body(embed=True, max_length=MAX_LENGTH)]
) -> None:
    try:
        await request.state.node.broadcast(text.encode(), TOPIC, timeout=10)
    except now.Error as error:
        raise HTTPException(503, str(error)) from None


@app.get("/notices")
async def read(request: Request) -> list[Notice]:
    return list(request.state.board)
