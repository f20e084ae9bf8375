"""The thread bridge, for a vendor whose code blocks."""

import functools
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import ExitStack
from typing import Any, ParamSpec, Self, TypeVar

import anyio
from anyio.from_thread import BlockingPortal, start_blocking_portal

from actors._adapter import Adapter
from actors._config import DeviceConfig
from actors._device import Device, run_device

P = ParamSpec("P")
T = TypeVar("T")


def blocking(hook: Callable[P, T]) -> Callable[P, Coroutine[Any, Any, T]]:
    """Make a plain method a hook. Each call gets a thread, so `beam_off` never queues.

    A thread cannot be interrupted. When the hook is cancelled its next `wait` raises, and the
    step goes on only once the hook has returned.
    """

    @functools.wraps(hook)
    async def in_thread(*args: P.args, **kwargs: P.kwargs) -> T:
        call = functools.partial(hook, *args, **kwargs)
        return await anyio.to_thread.run_sync(call, limiter=anyio.CapacityLimiter(1))

    return in_thread


def wait(call: Coroutine[Any, Any, T]) -> T:
    """Inside a `@blocking` hook, do what `await` does: `wait(beam.report_ready())`."""
    try:
        anyio.from_thread.check_cancelled()
    except BaseException:
        call.close()
        raise
    return anyio.from_thread.run(_awaited, call)


async def _awaited(call: Awaitable[T]) -> T:
    return await call


class DeviceThread:
    """Runs a device in a thread of its own for the length of a `with` block. See `run_device`."""

    device: Device
    _portal: BlockingPortal

    def __init__(self, config: DeviceConfig, *adapters: Adapter) -> None:
        self._running = functools.partial(run_device, config, *adapters)
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._portal = stack.enter_context(start_blocking_portal())
            self.device = stack.enter_context(
                self._portal.wrap_async_context_manager(self._running())
            )
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._stack.close()

    def wait(self, call: Coroutine[Any, Any, T]) -> T:
        """From any thread of the vendor's own, such as a camera's, make a call and wait for it."""
        return self._portal.call(_awaited, call)
