"""What users write in scenario files: faults, decisions, wrong expectations and mistakes."""

import json
import re

import pytest

from tests.support.environment import REPOSITORY
from tests.tsm.simulation.test_plans import assert_refused
from tsm.simulation import Scenario, load_scenario, scenario_names

ROOM = 'devices = ["ppas", "pprs", "ppd-master", "ppms", "tdd"]\n'
WHOLE = ROOM + 'steps = ["cbct", "register-3d", "adjust", "monitor", "treat"]\n'
MACHINE = 'devices = ["tdd"]\nsteps = ["treat"]\n'
MONITORED = 'devices = ["ppms", "tdd"]\nsteps = ["monitor", "treat"]\n'
MOVE = "events = [{ beam = 2, meterset = 20, move = { lateral_mm = 4 } }]\n"

WORKING = {
    "three interruptions in one beam": WHOLE
    + """
    events = [
        { beam = 1, meterset = 10, move = { lateral_mm = 4 } },
        { beam = 1, meterset = 20.5, move = { roll_deg = 3 } },
        { beam = 1, percent = 99, move = { vertical_mm = 3 } },
    ]
    operator.interruptions = ["reacquire", "reacquire", "adapt"]
    expect.records = 3
    """,
    "a tms that is slow and takes no new steps": WHOLE
    + MOVE
    + """
    tms = { accepts_new_steps = false, delay_s = 0.02, fraction = 7 }
    room.on_interruption = "reacquire"
    """,
    "two monitors that nobody scheduled": """
    devices = ["ppms", "tdd", "observer"]
    steps = ["treat"]
    room.monitoring = "always"
    ppms.count = 2
    operator.interruptions = ["manual-reposition"]
    """
    + MOVE,
    "the second plan is terminated": """
    devices = ["ppms", "tdd"]
    steps = ["monitor", "treat", { code = "treat", plan = 2, canceled = 110518 }]
    events = [{ plan = 2, beam = "first", percent = 10, move = { lateral_mm = 4 } }]
    operator.interruptions = ["terminate"]
    expect = { delivered = "until-last-event", on_position = false, records = 2 }
    """,
    "a broken machine's remainder is treated twice over": """
    devices = ["tdd"]
    steps = [{ code = "treat", canceled = "equipment-failure" }]
    events = [{ beam = 1, percent = 50, fail = "tdd" }, { beam = 3, percent = 50, fail = "tdd" }]
    tms.resumes = 2
    expect.records = 3
    """,
    "the monitor breaks and is repeated": """
    devices = ["ppms", "tdd"]
    steps = [{ code = "monitor", canceled = "equipment-failure" }, "treat"]
    events = [{ beam = 2, percent = 50, fail = "ppms" }]
    operator.blocked = ["repeat"]
    """,
    "the service restarts in mid-beam": MONITORED
    + 'events = [{ beam = 2, percent = 50, offline = "tsm", for_s = 0.1 }]',
    "the operator closes in mid-beam": """
    devices = ["tdd"]
    steps = [{ code = "treat", canceled = "unspecified" }]
    events = [{ beam = 2, percent = 50, close = "The patient feels unwell" }]
    expect.delivered = "until-last-event"
    """,
    "a polling machine is stopped by hand, for new images and for good": ROOM
    + """
    steps = ["monitor", { code = "treat", canceled = "patient-movement" }]
    tdd.profile = "tdw2"
    events = [
        { beam = 1, percent = 50, move = { yaw_deg = 3 } },
        { beam = 2, percent = 1, move = { lateral_mm = 4 } },
        { beam = 2, percent = 50, move = { lateral_mm = 4 } },
    ]
    operator.interruptions = ["auto-reposition", "reacquire", "terminate"]
    expect = { delivered = "until-last-event", on_position = false, records = 2 }
    """,
    "the monitor has a registration step of its own": """
    devices = ["ppms", "tdd"]
    steps = ["monitor", "register-3d", "treat"]
    """,
    "missing imaging is waived": """
    devices = ["tdd"]
    steps = [{ code = "cbct", canceled = "incorrect-procedure" }, "treat"]
    operator.blocked = ["waive"]
    """,
    "the therapist limits the correction": """
    devices = ["ppas", "pprs", "ppd-master"]
    steps = ["cbct", "register-3d", "adjust"]
    phantom = { lateral_mm = 3, vertical_mm = 4 }
    pprs.axes = ["lateral"]
    expect.on_position = false
    """,
    "an unverified beam is not treated": """
    devices = ["tdd"]
    steps = [{ code = "treat-verified", canceled = "equipment-failure" }]
    tdd.setup_errors = [{ beam = 2, gantry_deg = 10 }]
    expect.delivered = "part"
    """,
}

FAILING = {
    "sum to 120 MU, not 0": MACHINE + 'expect.delivered = "nothing"',
    "all of the fraction was delivered": MACHINE + 'expect.delivered = "part"',
    "given 1 records, but should have 2": MACHINE + "expect.records = 2",
    "should end on position": MACHINE + "phantom.lateral_mm = 1",
    "the couch moved 0 times": MACHINE + "expect.couch_moves = 1",
    "never got to choose adapt": MACHINE + 'operator.interruptions = ["adapt"]',
    "is COMPLETED at the TMS, but should be CANCELED": MACHINE.replace(
        '"treat"', '{ code = "treat", canceled = "unspecified" }'
    ),
    "no decision scripted": MONITORED + MOVE,
    "beam 2 sum to 20 MU, not 95.5": MONITORED + MOVE + 'operator.interruptions = ["terminate"]',
    "event 2 never happened": MACHINE
    + 'events = [{ fail = "tdd" }, { beam = 1, percent = 5, move = { lateral_mm = 1 } }]',
    "reason 110501, but should be with 110518": """
    devices = ["tdd"]
    steps = [{ code = "treat", canceled = "patient-movement" }]
    events = [{ fail = "tdd" }]
    """,
}

MISTAKEN = {
    "did you mean phantom": MACHINE + "fantom.lateral_mm = 1",
    "steps: ": 'devices = ["tdd"]',
    "line 3": MACHINE + "expect.records = = 2",
    "register-3d": 'devices = ["tdd"]\nsteps = ["irradiate"]',
    "linac": 'devices = ["linac"]\nsteps = ["treat"]',
    "its own plan": 'devices = ["tdd"]\nsteps = ["treat", "treat"]',
    "does one of": MACHINE + "events = [{ beam = 1, percent = 5 }]",
    "percent or a meterset": MACHINE + 'events = [{ beam = 1, fail = "tdd" }]',
    "less than 100": MACHINE + 'events = [{ beam = 1, percent = 120, fail = "tdd" }]',
    "not among the devices": MACHINE + 'events = [{ fail = "ppms" }]',
    "the plan treats 1, 2, 3": MACHINE + 'events = [{ beam = 9, percent = 5, fail = "tdd" }]',
    "ends at 120": MACHINE + 'events = [{ beam = 1, meterset = 500, fail = "tdd" }]',
    "treat-verified": MACHINE + "tdd.setup_errors = [{ beam = 1, gantry_deg = 5 }]",
    "lateral_mm": MACHINE + "phantom.lateral_mm = nan",
}


@pytest.fixture
def play(simulate, tmp_path):
    def play(text, *more):
        (tmp_path / "mine.toml").write_text(text)
        return simulate("--scenario", "mine.toml", *more)

    return play


@pytest.mark.parametrize("name", WORKING)
def test_a_users_scenario_ends_as_it_expects(play, name):
    play(WORKING[name]).assert_passed()


@pytest.mark.parametrize("problem", FAILING)
def test_an_end_that_was_not_expected_fails_the_run(play, problem):
    status, out, _ = play(FAILING[problem], "--json")
    result = json.loads(out)
    assert (status, result["passed"]) == (1, False)
    assert any(problem in found for found in result["problems"]), result["problems"]


@pytest.mark.parametrize("cause", MISTAKEN)
def test_a_mistake_in_the_file_is_named(play, cause):
    assert_refused(play(MISTAKEN[cause]), cause)


def test_an_unknown_scenario_is_refused(simulate):
    assert_refused(simulate("--scenario", "reaquire"), "did you mean reacquire?")
    assert_refused(simulate("--scenario", "xyz"), *scenario_names())
    assert_refused(simulate("--scenario", "absent.toml"), "absent.toml")


def test_a_file_saved_on_windows_in_capitals_reads_like_a_clean_one(tmp_path):
    text = WHOLE + MOVE + 'operator.interruptions = ["auto-reposition"]\n'
    shouted = re.sub(r'"[^"]*"', lambda word: word[0].upper().replace("-", "_"), text)
    (tmp_path / "a").mkdir()
    (tmp_path / "a" / "x.toml").write_text(shouted, encoding="utf-16", newline="\r\n")
    (tmp_path / "x.toml").write_text(text)
    assert load_scenario(tmp_path / "a" / "x.toml") == load_scenario(tmp_path / "x.toml")


def test_the_guide_names_every_scenario_and_key():
    guide = (REPOSITORY / "docs" / "simulation.md").read_text()
    schema = Scenario.model_json_schema()
    sections = [schema, *(part for name, part in schema["$defs"].items() if "Auto" not in name)]
    keys = {key for section in sections for key in section.get("properties", ())}
    assert len(keys) > 40
    quoted = set(re.findall(r"[\w-]+", " ".join(re.findall(r"`([^`\n]+)`", guide))))
    assert {*keys, *scenario_names()} - quoted == set()
