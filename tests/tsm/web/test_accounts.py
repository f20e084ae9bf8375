import json
import os
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tsm.web.accounts import AccountError, Accounts, Role, command_token

PASSWORD = "a long enough password"


@pytest.fixture
def accounts(tmp_path):
    accounts = Accounts(tmp_path)
    accounts.add_user("Therapist", PASSWORD, Role.OPERATOR)
    return accounts


def test_only_the_right_password_gives_the_user(accounts):
    assert accounts.check_password(" THERAPIST", PASSWORD).name == "Therapist"
    assert accounts.check_password("Therapist", PASSWORD.upper()) is None
    assert accounts.check_password("nobody", PASSWORD) is None


def test_a_password_matches_however_the_keyboard_composes_its_accents(accounts):
    accounts.set_password("therapist", "cafe\u0301 au lait")
    assert accounts.check_password("therapist", "caf\u00e9 au lait")


def test_the_file_is_versioned_private_and_holds_no_secret(accounts, tmp_path):
    token = accounts.add_token("dashboard", Role.VIEWER)
    text = (tmp_path / "accounts.json").read_text()
    assert json.loads(text)["format"] == 1
    assert json.loads(text)["users"][0]["digest"].startswith("$argon2id$")
    assert PASSWORD not in text
    assert token not in text
    assert {stat.S_IMODE(path.stat().st_mode) for path in tmp_path.iterdir()} == {0o600}


def test_a_listing_shows_no_hash(accounts):
    [user] = accounts.users()
    assert set(user.model_dump()) == {"name", "role", "created_at"}
    assert "argon2" not in repr(user)


def test_a_change_made_elsewhere_is_seen_at_once(accounts, tmp_path):
    token = accounts.add_token("dashboard", Role.VIEWER)
    assert accounts.check_token(token).role is Role.VIEWER
    Accounts(tmp_path).revoke_token("dashboard")
    assert accounts.check_token(token) is None


def test_simultaneous_changes_are_all_kept(tmp_path):
    names = [f"program {i}" for i in range(8)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda name: Accounts(tmp_path).add_token(name, Role.VIEWER), names))
    assert sorted(token.name for token in Accounts(tmp_path).tokens()) == names


@pytest.mark.parametrize(
    ("name", "password", "cause"),
    [
        ("therapist", PASSWORD, "already taken"),
        ("Policy", PASSWORD, "reserved"),
        ("command line", PASSWORD, "reserved"),
        (" ", PASSWORD, "printable"),
        ("red\x1b[31m", PASSWORD, "printable"),
        ("physicist", "short", "10 to 1024 characters"),
    ],
)
def test_a_bad_user_is_refused_with_its_cause(accounts, name, password, cause):
    with pytest.raises(AccountError, match=cause):
        accounts.add_user(name, password, Role.VIEWER)
    assert len(accounts.users()) == 1


def test_a_token_cannot_pose_as_a_user(accounts):
    with pytest.raises(AccountError, match="already taken"):
        accounts.add_token("therapist", Role.OPERATOR)


@pytest.mark.parametrize(
    ("content", "cause"), [('{"format": 2, "users": 1}', "newer version"), ('{"form', "damaged")]
)
def test_a_file_that_cannot_be_read_is_not_overwritten(tmp_path, content, cause):
    (tmp_path / "accounts.json").write_text(content)
    with pytest.raises(AccountError, match=cause):
        Accounts(tmp_path).add_token("dashboard", Role.VIEWER)
    assert (tmp_path / "accounts.json").read_text() == content


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_what_root_writes_belongs_to_the_owner_of_the_data_folder(tmp_path):
    os.chown(tmp_path, 4321, 4321)
    Accounts(tmp_path).add_token("dashboard", Role.VIEWER)
    assert {path.stat().st_uid for path in tmp_path.iterdir()} == {4321}


def test_a_missing_command_token_says_how_to_get_one(tmp_path):
    with pytest.raises(AccountError, match="tsm serve"):
        command_token(tmp_path)


def test_the_commands_need_not_load_fastapi():
    code = "import sys, tsm.web.accounts, tsm.web.report; print('fastapi' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
