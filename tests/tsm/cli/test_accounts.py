import io
import os
import pty
import subprocess
from pathlib import Path

import pytest

from tests.tsm.cli.running import TSM, write_config
from tsm.web.accounts import Accounts

PASSWORD = "correct horse ü"


@pytest.fixture(autouse=True)
def accounts(tmp_path):
    write_config(tmp_path / "tsm.toml")
    return Accounts(tmp_path / "data")


@pytest.fixture
def pipe(monkeypatch):
    return lambda data: monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(data)))


def test_a_user_is_added_changed_and_removed(tsm, accounts, pipe):
    pipe(f"\ufeff{PASSWORD}\r\n".encode())
    assert tsm("user", "add", "therapist").text == "Added the viewer therapist.\n"
    assert accounts.check_password("therapist", PASSWORD).role == "viewer"

    pipe(b"another password")
    assert tsm("user", "passwd", "therapist").status == 0
    assert tsm("user", "role", "therapist", "Operator").status == 0
    assert accounts.check_password("therapist", PASSWORD) is None
    assert accounts.check_password("therapist", "another password").role == "operator"
    assert tsm("user", "list").text.splitlines()[1].split()[:2] == ["therapist", "operator"]
    assert list(tsm("user", "list", "--json").json[0]) == ["name", "role", "created_at"]

    assert tsm("user", "remove", "therapist", "--json").json == {"name": "therapist"}
    assert tsm("user", "list").text.startswith("No users.")


@pytest.mark.parametrize(("again", "status"), [(b"typed by hand", 0), (b"typed by hnad", 2)])
def test_a_terminal_is_asked_twice_and_never_shows_the_password(accounts, again, status):
    keyboard, terminal = pty.openpty()
    streams = {"stdin": terminal, "stdout": terminal, "stderr": terminal}
    process = subprocess.Popen([*TSM, "user", "add", "qa"], start_new_session=True, **streams)
    shown = b""
    try:
        for prompt, typed in ((b"Password: ", b"typed by hand"), (b"Once more: ", again)):
            while prompt not in shown:
                shown += os.read(keyboard, 1024)
            os.write(keyboard, typed + b"\n")
        assert process.wait() == status
        assert b"typed" not in shown + os.read(keyboard, 4096)
    finally:
        process.kill()
        os.close(terminal)
        os.close(keyboard)
    assert bool(accounts.check_password("qa", "typed by hand")) == (status == 0)


@pytest.mark.parametrize(
    ("typed", "cause"), [(b"", "characters"), (b"short\n", "characters"), (b"\xfc" * 12, "UTF-8")]
)
def test_an_unfit_password_adds_nobody(tsm, accounts, pipe, typed, cause):
    pipe(typed)
    assert cause in tsm("user", "add", "therapist").error(2)
    assert accounts.users() == []


def test_a_token_is_printed_once_and_can_be_revoked(tsm, accounts):
    token = tsm("token", "add", "dashboard", "--role", "OPERATOR").text.strip()
    assert accounts.check_token(token).role == "operator"
    listed = tsm("token", "list").text + tsm("token", "list", "--json").text
    assert "dashboard" in listed
    assert token not in listed
    assert "taken" in tsm("token", "add", "dashboard").error(2)
    assert tsm("token", "revoke", "dashboard").status == 0
    assert accounts.check_token(token) is None


def test_no_account_can_pass_for_a_peer_in_the_audit_trail(tsm, accounts):
    assert "reserved" in tsm("token", "add", "TDD1", "--role", "operator").error(2)
    assert accounts.tokens() == []


def test_an_unknown_name_is_bad_input_and_a_damaged_file_a_failure(tsm):
    assert "no user named 'nobody'" in tsm("user", "remove", "nobody").error(2)
    Path("data/accounts.json").write_text("{")
    assert "damaged" in tsm("user", "list").error(1)
