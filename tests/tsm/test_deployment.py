"""The systemd units in deploy/."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.environment import REPOSITORY, debian_tool
from tsm.config import load_config

UNITS = sorted((REPOSITORY / "deploy").glob("tsm*"))


def analyze(*arguments):
    command = [debian_tool("systemd-analyze", "systemd"), *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def install(folder, edit=str):
    """Copies of the units that name this installation, since systemd looks for the program."""
    for unit in UNITS:
        text = unit.read_text().replace("/opt/tsm/bin", str(Path(sys.executable).parent))
        (folder / unit.name).write_text(edit(text))
    return [folder / unit.name for unit in UNITS]


def complaints(units):
    result = analyze("verify", *units)
    return result.returncode, [line for line in result.stderr.splitlines() if "tsm" in line]


def test_systemd_finds_no_fault_in_the_units(tmp_path):
    assert complaints(install(tmp_path)) == (0, [])


def test_systemd_would_find_a_misspelled_setting(tmp_path):
    _, lines = complaints(install(tmp_path, lambda text: text.replace("ProtectHome", "Protect")))
    assert any("Unknown key" in line for line in lines)


@pytest.mark.parametrize("name", ["tsm.service", "tsm-backup.service"])
def test_a_unit_is_exposed_by_no_more_than_two_points_in_ten(name):
    result = analyze("security", "--offline=true", "--threshold=20", REPOSITORY / "deploy" / name)
    assert result.returncode == 0, result.stdout


def test_the_examples_keep_their_data_where_the_unit_may_write():
    unit = (REPOSITORY / "deploy" / "tsm.service").read_text()
    state = Path("/var/lib", re.search(r"(?m)^StateDirectory=(.*)", unit)[1])
    examples = (REPOSITORY / "examples" / "configs").glob("*.toml")
    assert {load_config(example).data_dir for example in examples} == {state}
