"""Ways to run the commands, and files for them to run on."""

import json
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.support.environment import free_port

TSM = [sys.executable, "-m", "tsm"]


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def text(self):
        assert (self.status, self.err) == (0, ""), self
        return self.out

    @property
    def json(self):
        return json.loads(self.text)

    def error(self, status):
        """The one line that a command which ended with `status` wrote."""
        assert self.status == status, self
        assert self.err.startswith("Error: "), self
        assert self.err.count("\n") == 1, self
        return self.err.removeprefix("Error: ").strip()


def tsm_process(*arguments, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    result = subprocess.run([*TSM, *map(str, arguments)], text=True, check=False, **options)
    return Outcome(result.returncode, result.stdout, result.stderr)


@contextmanager
def serving(config="tsm.toml", **options):
    """`tsm serve`, once it says that it is listening."""
    command = [*TSM, "serve", "--config", str(config)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes, **options) as process:
        try:
            before = []
            while '"event": "serving"' not in (line := process.stderr.readline()):
                assert line, f"the service did not start: {before}"
                before.append(line)
            yield process
        finally:
            process.kill()


def write_config(path="tsm.toml", *, stations=("LINAC1",), http="", more="", **ports):
    """A configuration on free ports, which are returned by name."""
    ports = {name: free_port() for name in ("dicom", "web", "tms", "ost", "tdd")} | ports
    text = f"""
        dicom.port = {ports["dicom"]}
        tms = {{ae_title = "TMS", port = {ports["tms"]}}}
        storage = [{{ae_title = "OST", port = {ports["ost"]}}}]
        {more}
        [http]
        port = {ports["web"]}
        {http}
    """
    for number, station in enumerate(stations, 1):
        text += f"""
            [[rooms]]
            station = "{station}"
            devices = [{{ae_title = "TDD{number}", port = {ports["tdd"]}, roles = ["tdd"]}}]
        """
    Path(path).write_text(text)
    return ports
