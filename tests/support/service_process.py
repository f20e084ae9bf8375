"""`tsm serve` as a process that a test can operate, read the log of, kill and start again."""

import json
import multiprocessing
import os
import signal
import socket
import sys
import threading
import time
from contextlib import suppress

import httpx

from tsm.config import load_config
from tsm.views import RoomView, SessionReport, SessionView

PATIENCE_S = 60

# Importing takes most of a start, so each service is forked from a process that has done that.
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["tsm.cli", "tsm.service", "tsm.web.server", __name__])


class Declined(Exception):
    """The API's status and sentence."""


def reserve_port(stack):
    """A loopback port that only a listener asking for it by number gets, until `stack` closes."""
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    port = holder.getsockname()[1]
    if sys.platform == "linux":
        stack.callback(holder.close)
    else:
        holder.close()
    return port


def _serve(config_path, log_pipe, afresh):
    os.dup2(log_pipe.fileno(), 2)
    os.umask(0)
    sys.argv = ["tsm", "serve", "--config", str(config_path), "--log-level", "debug"]
    if afresh:
        os.execv(sys.executable, [sys.executable, "-m", *sys.argv])
    from tsm.cli import main

    main()


class ServiceProcess:
    """`lines` is the standard error of all its runs. `afresh` starts a new interpreter."""

    def __init__(self, config_path, *, afresh=False):
        self.config_path = config_path
        self.lines = []
        self._afresh = afresh
        self._logged = threading.Condition()
        self._process = self._reader = None
        self._http = httpx.Client(timeout=PATIENCE_S, trust_env=False, verify=False)

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        self.kill()
        self._http.close()
        if kind or "PYTEST_CURRENT_TEST" in os.environ:
            print(*self.lines[-100:], sep="\n")
        assert kind or not [line for line in self.lines if "Traceback" in line]

    @property
    def pid(self):
        return self._process.pid

    def start(self):
        refusal = self.try_to_start()
        assert refusal is None, refusal

    def try_to_start(self):
        """Give None once it serves, or else the last line that it wrote."""
        self.config = load_config(self.config_path)
        reading, writing = _FORKS.Pipe(duplex=False)
        arguments = self.config_path, writing, self._afresh
        self._process = _FORKS.Process(target=_serve, args=arguments)
        with writing:
            self._process.start()
        settled, serving = threading.Event(), threading.Event()

        def read():
            with reading, open(reading.fileno(), closefd=False, encoding="utf-8") as pipe:
                for line in pipe:
                    with self._logged:
                        self.lines.append(line.rstrip())
                        self._logged.notify_all()
                    if '"event": "serving"' in line:
                        serving.set()
                        settled.set()
            settled.set()

        self._reader = threading.Thread(target=read, daemon=True)
        self._reader.start()
        assert settled.wait(PATIENCE_S), "the service neither started nor ended"
        if not serving.is_set():
            assert self._join() in (1, 2)
            return self.lines[-1]
        token = (self.config.data_dir / "token").read_text().strip()
        self._http.base_url = f"http://127.0.0.1:{self.config.http.port}/api/v1/"
        self._http.headers["Authorization"] = f"Bearer {token}"
        return None

    def kill(self):
        if self._process:
            self._process.kill()
            self._join()

    def terminate(self):
        os.kill(self.pid, signal.SIGTERM)
        return self._join()

    def _join(self):
        self._process.join(PATIENCE_S)
        self._reader.join(PATIENCE_S)
        return self._process.exitcode

    def logged(self, event, **fields):
        """Wait for a line of the log. Each field need only contain the given text."""

        def find():
            for line in self.lines:
                with suppress(ValueError):
                    entry = json.loads(line)
                    has_fields = all(v in str(entry.get(k)) for k, v in fields.items())
                    if entry["event"] == event and has_fields:
                        return entry
            return None

        with self._logged:
            entry = self._logged.wait_for(find, PATIENCE_S)
        assert entry, f"{event} {fields} was not logged"
        return entry

    def outside_api(self, path):
        return self._http.get(self._http.base_url.join(path))

    def get(self, path):
        return _content(self._http.get(path))

    def post(self, path, **body):
        return _content(self._http.post(path, json=body or None))

    def room(self, station="LINAC1"):
        return RoomView.model_validate(self.get(f"rooms/{station}"))

    def report(self, session_uid=None):
        session_uid = session_uid or self.room().session.uid
        return SessionReport.model_validate(self.get(f"sessions/{session_uid}/report"))

    def wait_for(self, condition, station="LINAC1"):
        """Follow the API's events until the room meets a condition."""
        deadline = time.monotonic() + PATIENCE_S
        with self._http.stream("GET", "events") as stream:
            for line in stream.iter_lines():
                if line.startswith("data:"):  # what it carries may lag behind an answer just given
                    if condition(view := self.room(station)):
                        return view
                    assert time.monotonic() < deadline, f"the room stays as it is: {view}"
        raise httpx.ReadError("the service ended its events")

    def open(self, patient_id="PHANTOM-1", station="LINAC1"):
        opened = self.post(f"rooms/{station}/session", patient_id=patient_id)
        return SessionView.model_validate(opened)

    def decide(self, path, station="LINAC1", **body):
        """`path` is `resolve`, `close` or `steps/UID`."""
        while True:
            seen = self.room(station).session
            body |= {"session_uid": seen.uid, "revision": seen.revision}
            try:
                decided = self.post(f"rooms/{station}/session/{path}", **body)
                return SessionView.model_validate(decided)
            except Declined:
                if self.room(station).session.revision == seen.revision:
                    raise


def _content(response):
    if response.is_error:
        raise Declined(f"{response.status_code} {response.json()['detail']}")
    return response.json() if response.content else None
