import anyio
import pytest
import structlog
from structlog.testing import LogCapture


class Log(LogCapture):
    """What was logged. A test can wait for an entry."""

    def __init__(self):
        super().__init__()
        self._added = None

    def __call__(self, logger, method, entry):
        if self._added:
            self._added.set()
        return super().__call__(logger, method, entry)

    def causes(self, event):
        return [entry.get("cause") for entry in self.entries if entry["event"] == event]

    async def wait_for(self, event, count=1):
        while len(self.causes(event)) < count:
            self._added = anyio.Event()
            await self._added.wait()
        return self.causes(event)


@pytest.fixture
def log(monkeypatch):
    capture = Log()
    logger = structlog.wrap_logger(None, [capture], structlog.make_filtering_bound_logger(0))
    for module in ("_call", "_responder", "_server"):
        monkeypatch.setattr(f"protocols.net.{module}.log", logger)
    return capture
