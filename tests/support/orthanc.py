"""Debian's Orthanc as an independent Object Storage."""

import json
import subprocess
import tempfile
import threading
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import httpx

from protocols.net import Peer
from tests.support.environment import debian_tool, free_port

START_TIMEOUT_S = 60


@dataclass(frozen=True)
class Orthanc:
    peer: Peer
    url: str

    def objects(self):
        """Every object held, as the bytes of its file, by SOP Instance UID."""
        with httpx.Client(base_url=self.url, trust_env=False) as http:
            return {
                instance["MainDicomTags"]["SOPInstanceUID"]: http.get(
                    f"/instances/{instance['ID']}/file"
                ).content
                for instance in http.get("/instances?expand").json()
            }


@contextmanager
def orthanc(ae_title="ORTHANC", port=None, modalities=(), **settings):
    """Run an empty Orthanc that stores any SOP class. `settings` add to its configuration.

    Only `modalities`, which are Peers, may query it and be moved to. Orthanc cannot be bound to
    one address, so it also takes stores from them alone, and checks their host.
    """
    program = debian_tool("Orthanc", "orthanc")
    peer, http_port = Peer(ae_title, "127.0.0.1", port or free_port()), free_port()
    with tempfile.TemporaryDirectory() as folder:
        configuration = Path(folder) / "orthanc.json"
        configuration.write_text(
            json.dumps(
                {
                    "StorageDirectory": folder,
                    "IndexDirectory": folder,
                    "HttpPort": http_port,
                    "RemoteAccessAllowed": False,
                    "DicomAet": ae_title,
                    "DicomPort": peer.port,
                    "DicomAlwaysAllowStore": False,
                    "DicomCheckModalityHost": True,
                    "UnknownSopClassAccepted": True,
                    "DicomModalities": {
                        f"peer{number}": [known.ae_title, known.host, known.port]
                        for number, known in enumerate(modalities)
                    },
                    **settings,
                }
            )
        )
        with subprocess.Popen(
            [program, configuration], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
        ) as process:
            log, settled = [], threading.Event()
            reader = threading.Thread(target=_follow, args=(process.stderr, log, settled))
            reader.start()
            try:
                settled.wait(START_TIMEOUT_S)
                assert any(map(_says_started, log)), "Orthanc did not start:\n" + "".join(log)
                yield Orthanc(peer, f"http://127.0.0.1:{http_port}")
            finally:
                process.kill()
                reader.join()


def _says_started(line):
    return "Orthanc has started" in line


def _follow(lines, log, settled):
    for line in lines:
        log.append(line)
        if _says_started(line):
            settled.set()
    settled.set()
