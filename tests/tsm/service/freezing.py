"""Writes a sample of today's data format, which every later version must be able to open.

python -m tests.tsm.service.freezing tests/tsm/service/format_N
"""

import json
import shutil
import sqlite3
import sys
import tempfile
from contextlib import closing
from pathlib import Path

from tests.support import stock_data as data
from tests.tsm.service.site import MONITORED, Site

ROOMS = {"LINAC1": MONITORED | {"PPD": "ppd-master", "BOARD": "observer"}}


def freeze(site, target):
    """One session is closed but unreported. The next is interrupted, with a correction offered."""
    site.start()
    assert site.board.subscribe() == 0
    site.tms.fault = lambda request: 0x0110 if request.kind == "result" else None
    closed = site.book(data.TREAT)
    site.tsm.open()
    site.tdd.finish(site.tdd.take(), [site.tdd.output(data.record(closed.plan))])
    site.closed()

    interrupted = site.begin()
    site.switch_on(interrupted)
    assert site.ppms.say(interrupted.monitor, "OUT_OF_TOLERANCE") == 0
    assert site.tdd.beam(interrupted.treat, 1, "OFF") == 0
    site.ost.store_status = 0xA700
    correction = site.ppms.output(data.registration(interrupted.plan, x_mm=3), "TSM")
    adjustment = data.workitem(data.ADJUST, "LINAC1", interrupted.plan, [correction])
    assert site.ppms.create(adjustment) == 0
    site.tsm.report()
    site.tsm.kill()

    target.mkdir()
    shutil.copytree(site.data_dir / "objects", target / "objects", ignore=lambda *_: [".incoming"])
    with closing(sqlite3.connect(site.data_dir / "journal.sqlite3")) as journal:
        (version,) = journal.execute("PRAGMA user_version").fetchone()
        lines = [*journal.iterdump(), f"PRAGMA user_version = {version};"]
    (target / "journal.sql").write_text("\n".join(lines) + "\n")
    peers = {
        "tms": site.tms.locks,
        "devices": {title: device.transaction_uid for title, device in site.devices.items()},
    }
    (target / "transaction_uids.json").write_text(json.dumps(peers, indent=2) + "\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, Site(Path(folder), ROOMS) as site:
        freeze(site, Path(sys.argv[1]))
