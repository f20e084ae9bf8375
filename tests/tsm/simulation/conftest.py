import logging
from typing import NamedTuple

import pytest
import structlog

from tsm.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    def assert_passed(self):
        """With nothing in the log but the breakdowns that a scenario asks for."""
        errors = [line for line in self.err.splitlines() if "Simulated equipment fail" not in line]
        assert (self.status, errors) == (0, []), self.out


@pytest.fixture
def simulate(capsys, tmp_path, monkeypatch):
    """Runs `tsm simulate` in this process, and undoes what it does to logging."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.getLogger(), "handlers", list(logging.getLogger().handlers))
    monkeypatch.setattr(logging.getLogger("pydicom"), "disabled", False)
    before = structlog.get_config()

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main(["simulate", *map(str, arguments)])
        return Outcome(stop.value.code, *capsys.readouterr())

    yield run
    structlog.configure(**before)
    logging.captureWarnings(False)
