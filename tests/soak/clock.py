"""A scheduler on simulated time. It steps coroutines by hand, so that a seed fixes a run."""

import heapq
import itertools
import types
from collections.abc import Callable, Coroutine


class Bell:
    """Wakes whoever waits for it. `value` is what it last rang with."""

    __slots__ = ("value", "waiting")

    def __init__(self):
        self.value = None
        self.waiting = []

    def ring(self, value=True):
        self.value = value
        waiting, self.waiting = self.waiting, []
        for task, wait in waiting:
            if task.waits == wait:
                task.clock.after(0, task.resume, wait, True)

    @types.coroutine
    def wait(self, timeout_s=None):
        """Tell whether it rang in time."""
        return (yield self, timeout_s)

    @types.coroutine
    def result(self, timeout_s=None):
        """For a bell that rings once: its value, or None if that did not come in time."""
        if self.value is None:
            yield self, timeout_s
        return self.value


@types.coroutine
def sleep(seconds):
    yield None, seconds


class Task:
    __slots__ = ("clock", "coroutine", "owner", "waits")

    def __init__(self, clock, coroutine, owner):
        self.clock, self.coroutine, self.owner, self.waits = clock, coroutine, owner, 0

    def resume(self, wait, value):
        if wait != self.waits:
            return
        self.waits = wait = wait + 1
        try:
            bell, timeout_s = self.coroutine.send(value)
        except StopIteration:
            del self.clock.tasks[self]
            return
        if bell is not None:
            bell.waiting.append((self, wait))
        if timeout_s is not None:
            self.clock.after(max(timeout_s, 0), self.resume, wait, False)


class Clock:
    def __init__(self):
        self.now = 0.0
        self.tasks = {}
        self._due = []
        self._order = itertools.count()

    def after(self, delay_s: float, action: Callable, *arguments):
        heapq.heappush(self._due, (self.now + delay_s, next(self._order), action, arguments))

    def start(self, coroutine: Coroutine, owner=None, *, delay_s=0.0):
        task = Task(self, coroutine, owner)
        self.tasks[task] = None
        self.after(delay_s, task.resume, 0, None)

    def kill(self, owner):
        """End an owner's tasks wherever they are, as the death of a process does."""
        for task in [task for task in self.tasks if task.owner is owner]:
            task.waits = -1
            task.coroutine.close()
            del self.tasks[task]

    def run(self, most: int) -> bool:
        """Carry out up to `most` actions, and tell whether any remain."""
        due = self._due
        for _ in range(most):
            if not due:
                break
            self.now, _, action, arguments = heapq.heappop(due)
            action(*arguments)
        return bool(due)

    def close(self):
        for task in self.tasks:
            task.coroutine.close()
        self.tasks.clear()
        self._due.clear()
