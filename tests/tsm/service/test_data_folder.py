"""One service to a folder, its format, its backups and its retention."""

import os
import shutil
import sqlite3
import time
from contextlib import closing

import pytest
from pydicom import uid

from tests.support import stock_data as data
from tests.support.service_process import Declined, ServiceProcess
from tests.tsm.service.site import MONITORED, POSITIONING
from tsm.service import backup


def objects_of(site):
    return {path.stem for path in (site.data_dir / "objects").glob("*.dcm")}


def restore(site, copy):
    site.tsm.kill()
    shutil.rmtree(site.data_dir)
    shutil.copytree(copy, site.data_dir)
    for device in site.devices.values():
        device.forget()
    site.restart()


def test_a_second_service_is_refused_and_disturbs_nothing(plain):
    booking = plain.begin()
    with ServiceProcess(plain.tsm.config_path) as second:
        assert "Another service is using the data folder" in second.try_to_start()
    plain.complete(booking)
    assert plain.reported().session.outcome == "completed"


def test_a_newer_or_damaged_journal_is_refused_and_left_as_it_is(plain):
    plain.begin()
    plain.tsm.terminate()
    path = plain.data_dir / "journal.sqlite3"

    def refusal():
        before = path.read_bytes()
        said = plain.tsm.try_to_start()
        assert path.read_bytes() == before
        return said

    for statement, cause in (
        ("UPDATE parts SET body = '{' WHERE name = 'gate'", "cannot be read"),
        ("PRAGMA user_version = 99", "written by a newer version"),
    ):
        with closing(sqlite3.connect(path, isolation_level=None)) as journal:
            journal.execute(statement)
        assert cause in refusal()
    path.write_bytes(b"no database" * 100)
    assert "Cannot open the journal" in refusal()


def test_a_room_with_an_open_session_cannot_be_left_out_of_the_configuration(plain):
    plain.begin()
    plain.tsm.kill()
    plain.config["rooms"][0]["station"] = "LINAC9"
    plain.write_config()
    assert "Room LINAC1 has an open session" in plain.tsm.try_to_start()


def test_a_backup_holds_the_history_the_outbox_and_the_objects(plain, tmp_path):
    booking = plain.begin()
    plain.tms.stop()
    record = plain.complete(booking)
    before, objects = plain.closed().session, objects_of(plain)
    backup(plain.tsm.config, tmp_path / "copy")
    restore(plain, tmp_path / "copy")
    assert (plain.tsm.room().session, objects_of(plain)) == (before, objects)
    plain.tms.start()
    assert plain.tms.ending(booking.treat)[:3] == ("COMPLETED", 100, [record])


def test_a_restored_session_does_not_treat_again_or_say_that_nothing_was_delivered(plain, tmp_path):
    booking = plain.book()
    plain.tsm.open()
    backup(plain.tsm.config, tmp_path / "copy")
    plain.tdd.take()
    plain.switch_on(booking)

    restore(plain, tmp_path / "copy")
    assert plain.tdd.change(booking.treat, "IN PROGRESS") == 0x0110
    assert [event for event in plain.tdd.events if event.type == 5] == []
    session = plain.tsm.room().session
    assert (session.phase, session.needs_review) == ("open", True)
    plain.tsm.decide("close", reason="Out of date")
    ending = plain.tms.ending(booking.treat)
    assert ending.percent > 0
    assert "restored from a backup" in ending.reason


def test_a_restored_session_goes_on_once_the_operator_vouches_for_it(plain, tmp_path):
    booking = plain.book()
    plain.tsm.open()
    backup(plain.tsm.config, tmp_path / "copy")
    restore(plain, tmp_path / "copy")
    plain.tsm.decide(
        f"steps/{booking.treat}", action="override", reason="The machine has no record"
    )
    plain.restart()
    plain.tdd.take()
    plain.switch_on(booking)
    record = plain.complete(booking)
    assert plain.tms.ending(booking.treat) == ("COMPLETED", 100, [record], "")


def test_a_restored_session_does_not_move_the_couch_again(build, tmp_path):
    site = build(MONITORED | POSITIONING).start()
    booking = site.book(data.ACQUIRE, data.REGISTER, data.ADJUST, data.TREAT)
    site.tsm.open()
    site.ppas.finish(site.ppas.take())
    site.pprs.finish(site.pprs.take(), [site.pprs.output(data.registration(booking.plan, 3))])
    adjustment = site.ppd.expect(5).uid
    backup(site.tsm.config, tmp_path / "copy")
    restore(site, tmp_path / "copy")
    assert site.ppd.change(adjustment, "IN PROGRESS") == 0xC300
    session = site.tsm.decide(f"steps/{adjustment}", action="repeat", reason="")
    offered = [step.kind for step in session.steps if step.state == "SCHEDULED" and step.ready]
    assert offered == ["acquisition"]


def test_a_restored_opening_is_given_up(plain, tmp_path):
    booking = plain.book()
    plain.tms.fault = lambda request: backup(plain.tsm.config, tmp_path / request.kind)
    plain.tsm.open()
    plain.tms.wait(lambda: plain.tms.asked("subscribe"))
    plain.tms.fault = lambda request: None
    restore(plain, tmp_path / "claim")
    assert plain.tms.ending(booking.treat).percent > 0
    assert [event for event in plain.tdd.events if event.type == 5] == []


def test_retention_removes_old_sessions_with_all_their_objects_but_nothing_unreported(plain):
    def treat():
        booking = plain.begin()
        record = plain.complete(booking)
        objects = {booking.plan.SOPInstanceUID, booking.instruction.SOPInstanceUID, record}
        return plain.closed().session.uid, objects

    plain.tdd.output(data.instance(uid.CTImageStorage, data.plan()), "TSM")
    old, _ = treat()
    plain.reported()
    plain.tms.fail_once("result", 0x0106)
    unreported, previous, last = treat(), treat(), treat()
    plain.tsm.wait_for(lambda view: [entry.state for entry in view.outbox] == ["refused"])
    plain.ost.stop()
    unsent = data.instance(uid.CTImageStorage, data.plan())
    plain.tdd.output(unsent, "TSM")
    for path in (plain.data_dir / "objects").glob("*.dcm"):
        os.utime(path, (time.time() - 86_400,) * 2)

    plain.config["retention"] = {"closed_session_days": 1e-9}
    plain.restart()
    assert plain.tsm.logged("old session removed", session=old)
    assert plain.tsm.logged("old objects removed")
    kept = [last, previous, unreported]
    assert [session["uid"] for session in plain.tsm.get("sessions")] == [uid for uid, _ in kept]
    assert objects_of(plain) == {unsent.SOPInstanceUID}.union(*(objects for _, objects in kept))
    with pytest.raises(Declined, match="404"):
        plain.tsm.report(old)
