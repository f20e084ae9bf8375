import math
from contextlib import asynccontextmanager

import anyio
import pytest
from structlog.testing import capture_logs

from protocols.net import Caller, Peer, Refused, serve
from protocols.ups import (
    GLOBAL_UID,
    Cancellation,
    EventReceiver,
    Progress,
    ProgressReport,
    State,
    StateReport,
    Worklist,
    changes,
)
from tests.protocols.ups.samples import HOLDER, NOW, UID, in_state, refused, scheduled

CALLER = Caller("DEVICE", "127.0.0.1")
RUNNING = StateReport(State.IN_PROGRESS, True)


@asynccontextmanager
async def subscriber(name, before_answering=anyio.lowlevel.checkpoint):
    inlet, heard = anyio.create_memory_object_stream(math.inf)

    async def on_event(caller, uid, event, received_at):
        inlet.send_nowait(event)
        await before_answering()

    with inlet, heard:
        async with serve(name, "127.0.0.1", 0, [EventReceiver(on_event)]) as server:
            yield Peer(name, "127.0.0.1", server.port), heard


async def report(worklist, percent):
    await worklist.set(CALLER, UID, HOLDER, changes(progress=Progress(percent)), 0)


async def test_a_stalled_subscriber_delays_nobody_and_its_queue_is_bounded():
    woken = anyio.Event()
    async with (
        subscriber("STALLED", woken.wait) as (stalled, late),
        subscriber("PROMPT") as (prompt, heard),
        Worklist("TMS", [stalled, prompt], max_queued_events=3) as worklist,
    ):
        worklist.add(in_state(State.IN_PROGRESS))
        for name in ("STALLED", "PROMPT"):
            await worklist.subscribe(CALLER, UID, name, False, None)
        assert await late.receive() == await heard.receive() == RUNNING
        with capture_logs() as logs:
            for percent in range(5):
                await report(worklist, percent)
                assert await heard.receive() == ProgressReport(Progress(percent))
        assert [(e["receiver"], e["cause"]) for e in logs] == [("STALLED", "queue full")] * 2

        woken.set()
        assert [(await late.receive()).progress.percent for _ in range(3)] == [0, 1, 2]
        await report(worklist, 99)
        assert await late.receive() == ProgressReport(Progress(99))


async def test_failed_events_leave_the_subscription_and_the_order_intact():
    async def refuse():
        raise Refused(0x0110)

    async with subscriber("A", refuse) as (peer, heard), Worklist("TMS", [peer]) as worklist:
        worklist.add(in_state(State.IN_PROGRESS))
        await worklist.subscribe(CALLER, GLOBAL_UID, "A", True, None)
        for percent in range(50):
            await report(worklist, percent)
        worklist.replace(worklist[UID].forced(State.COMPLETED, NOW))
        assert [await heard.receive() for _ in range(52)] == [
            RUNNING,
            *(ProgressReport(Progress(percent)) for percent in range(50)),
            StateReport(State.COMPLETED, True),
        ]
        assert worklist.purge() == ()


async def test_an_unknown_receiver_is_refused_and_the_log_names_the_setting():
    async with Worklist("TMS") as worklist:
        with capture_logs() as logs, refused(0xC308):
            await worklist.subscribe(CALLER, GLOBAL_UID, "STRANGER", False, None)
    assert [(entry["ae"], "receivers" in entry["event"]) for entry in logs] == [("STRANGER", True)]


async def test_a_cancel_request_that_nobody_would_hear_says_so():
    async with Worklist("TMS") as worklist:
        worklist.add(in_state(State.IN_PROGRESS))
        with refused(0xC312):
            await worklist.request_cancel(CALLER, UID, Cancellation())
        assert worklist.purge() == ()


async def test_wait_for_returns_once_its_condition_holds():
    async with Worklist("TMS") as worklist:
        worklist.add(scheduled())
        seen = []

        async def wait():
            await worklist.wait_for(lambda items: items[0].state.is_final)
            seen.append(worklist[UID].state)

        async with anyio.create_task_group() as tasks:
            tasks.start_soon(wait)
            for state in (State.IN_PROGRESS, State.CANCELED):
                await anyio.wait_all_tasks_blocked()
                await worklist.change_state(CALLER, UID, state, HOLDER)
    assert seen == [State.CANCELED]


async def test_an_error_leaves_the_worklist_unwrapped():
    async with subscriber("A") as (peer, _):
        with pytest.raises(KeyError):
            async with Worklist("TMS", [peer]) as worklist:
                worklist["1.9"]
