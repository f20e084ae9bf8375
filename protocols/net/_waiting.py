"""Two small tools for tasks: a cheap wait with a deadline, and tasks that end with a block."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import anyio
from anyio.abc import TaskGroup


class Signal:
    """Lets the event loop's callbacks wake tasks, which then look again at what they wait for.

    It costs one future and one timer, which is several times less than an event in a cancel scope.
    """

    __slots__ = ("_waiters",)

    def __init__(self) -> None:
        self._waiters: list[asyncio.Future[None]] = []

    def notify(self) -> None:
        for waiter in self._waiters:
            _wake(waiter)

    async def wait(self, deadline: float | None = None) -> bool:
        """Sleep until notified or until `deadline`. False, at once, if that has passed."""
        loop = asyncio.get_running_loop()
        waiter = loop.create_future()
        timer = None
        if deadline is not None:
            left_s = deadline - time.monotonic()
            if left_s <= 0:
                return False
            timer = loop.call_later(left_s, _wake, waiter)
        self._waiters.append(waiter)
        try:
            await waiter
        finally:
            self._waiters.remove(waiter)
            if timer:
                timer.cancel()
        return True


def _wake(waiter: asyncio.Future[None]) -> None:
    if not waiter.done():
        waiter.set_result(None)


@asynccontextmanager
async def background() -> AsyncIterator[TaskGroup]:
    """A task group that is cancelled as the block ends, and leaves the block's error unwrapped."""
    error: BaseException | None = None
    async with anyio.create_task_group() as tasks:
        try:
            yield tasks
        except asyncio.CancelledError:
            raise
        except BaseException as raised:
            error = raised
        tasks.cancel_scope.cancel()
    if error is not None:
        raise error
