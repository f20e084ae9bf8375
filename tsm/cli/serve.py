"""`tsm serve`."""

import gc
import os
import signal
import socket
import sys
from contextlib import suppress
from typing import TYPE_CHECKING

from tsm.cli._errors import service_errors
from tsm.cli._options import DEFAULT_CONFIG, ConfigOption, LogLevel, LogLevelOption, read_config
from tsm.cli.configure import check_certificates

if TYPE_CHECKING:
    from tsm.config import Config

# How long a busy worker thread may keep the event loop waiting. Python's own 5 ms would be paid
# at each hand-over on a beam event's way.
_SWITCH_INTERVAL_S = 0.0005
_OPEN_FILES = 65_536


def serve(config: ConfigOption = DEFAULT_CONFIG, log_level: LogLevelOption = LogLevel.INFO) -> None:
    """Run the service, with its console and API.

    SIGTERM or Ctrl-C stops it in good order. Open sessions go on at the next start.
    """
    settings = read_config(config)
    check_certificates(settings, config)

    import anyio

    from tsm.logs import background_logging

    os.umask(0o077)
    _allow_open_files()
    with background_logging(log_level), service_errors():
        anyio.run(_run, settings)


async def _run(config: "Config") -> None:
    import anyio
    import structlog

    from tsm.service import run_service
    from tsm.web.server import serve_http

    log = structlog.get_logger()
    # The receiver outlives the service, so that a repeated signal cannot cut the drain short.
    with anyio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals:
        async with run_service(config) as service, serve_http(service) as web:
            _keep_pauses_short()
            log.info(
                "serving",
                dicom=f"{config.dicom.ae_title} at {config.dicom.host}:{config.dicom.port}",
                console=web.url,
                rooms=[room.station for room in config.rooms],
            )
            _tell_systemd(b"READY=1")
            received = await anext(signals)
            log.info("stopping", signal=received.name)
            _tell_systemd(b"STOPPING=1")
    log.info("stopped")


def _keep_pauses_short() -> None:
    """Spare later collections the libraries' objects, which live as long as the process."""
    gc.collect()
    gc.freeze()
    sys.setswitchinterval(_SWITCH_INTERVAL_S)


def _allow_open_files() -> None:
    """The usual soft limit of 1024 would be reached before `limits.associations`."""
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _OPEN_FILES)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _tell_systemd(message: bytes) -> None:
    """The protocol of sd_notify(3)."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notifier:
            notifier.setblocking(False)
            notifier.sendto(message, f"\0{address[1:]}" if address[0] == "@" else address)
