import pytest

from protocols import Patient
from protocols.ups import PUSH, Attributes, State, changes
from protocols.ups._matching import Query
from tests.protocols.ups.samples import (
    HOLDER,
    LINAC1,
    LINAC2,
    NOW,
    UID,
    in_state,
    refused,
    scheduled,
)

of = Attributes.of
STATIONS = "ScheduledStationNameCodeSequence"
STEP = (
    scheduled(patient=Patient("PH-[1]", "Fantôme^Water^^^=水^模型", "20000101", ""))
    .amended(changes(stations=[LINAC1, LINAC2]), NOW)
    .amended(of(StudyTime="103015", Rows=4, PatientWeight="70.0", ImageType=["A", "B"]), NOW)
    .published
)


def answer(attributes=STEP, **keys):
    return Query(of(**keys)).answer(attributes)


@pytest.mark.parametrize(
    ("keyword", "matching", "other"),
    [
        (
            "PatientID",
            ["", "*", "PH-[1]", "PH*", "P?-[?]", "**]"],
            ["PH-1", "ph*", "PH", "?", "PH.*"],
        ),
        (
            "PatientName",
            ["FANTÔME^WATER", "fant*", "Fantôme^Water^", "水^*"],
            ["Fantôme", "Water*"],
        ),
        ("PatientSex", ["", "*"], ["O", "?"]),
        ("AccessionNumber", ["", "*"], ["1"]),
        ("ProcedureStepState", ["SCHEDULED", "*"], ["SCHED*", "IN PROGRESS"]),
        ("SOPInstanceUID", [UID, f"1.9\\{UID}"], ["1.2.3", "1.2.*"]),
        ("PatientBirthDate", ["20000101", "19991231-", "-20000101"], ["20000102-", "19990101"]),
        ("StudyTime", ["1030", "10-11", "-1030", "103015.000-"], ["1031-", "-103014"]),
        ("PatientWeight", ["70", "7e1"], ["70.1"]),
        ("Rows", [4, None], [5]),
        ("ImageType", ["B"], ["C"]),
        (
            "ScheduledProcedureStepStartDateTime",
            [
                "20260309103000+0000",
                "202603091130+0100",
                "20260309053000-0500",
                "20260309103000+0000-20260309103000+0000",
                "20260309000000-0500-20260309235959-0500",
                "20260308220000-1200-",
                "-20260309+0000",
                "2025-2027",
                "202603-202603",
                "00010101-99991231",
            ],
            [
                "20260309103000+0100",
                "20260309103000.000001+0000-",
                "-20260309102959.999+0000",
                "20260309060000-0500-20260309235959-0500",
                "-202602",
            ],
        ),
    ],
)
def test_each_kind_of_key_matches_what_it_should(keyword, matching, other):
    matched = [key for key in (*matching, *other) if answer(**{keyword: key}) is not None]
    assert matched == matching


def test_the_querys_zone_applies_to_its_values_and_is_not_matched():
    keys = {"ScheduledProcedureStepStartDateTime": "202603091930-202603091931"}
    assert answer(TimezoneOffsetFromUTC="+0900", **keys) == of(
        ScheduledProcedureStepStartDateTime="20260309103000+0000"
    )
    assert answer(TimezoneOffsetFromUTC="+0800", **keys) is None


def test_a_steps_zone_applies_to_its_values_and_is_returned():
    late = of(ScheduledProcedureStepStartDateTime="202603092355", TimezoneOffsetFromUTC="-0100")
    assert answer(late, ScheduledProcedureStepStartDateTime="20260310+0000") == late
    assert answer(late, ScheduledProcedureStepStartDateTime="20260309+0000") is None


def test_only_requested_keys_return_and_absent_ones_are_empty():
    assert answer(SOPClassUID="", PatientID="PH*", AccessionNumber="", ContentSequence=[]) == of(
        SOPClassUID=PUSH, PatientID="PH-[1]", AccessionNumber="", ContentSequence=[]
    )


def test_all_keys_must_match_and_no_keys_match_nothing():
    assert answer(PatientID="PH*", ProcedureStepState="CANCELED") is None
    assert answer() is None


def test_the_second_station_matches_and_empty_scheme_and_meaning_match_anything():
    found = answer(
        **{STATIONS: [of(CodeValue="LINAC2", CodingSchemeDesignator="", CodeMeaning="")]}
    )
    assert found.items(STATIONS) == STEP.items(STATIONS)[1:]


def test_a_code_meaning_is_never_matched():
    found = answer(**{STATIONS: [of(CodeValue="LINAC1", CodeMeaning="Another name")]})
    assert found.items(STATIONS) == (of(CodeValue="LINAC1", CodeMeaning="First linac"),)


def test_a_sequence_keys_attributes_must_match_within_one_item():
    stored = of(OtherPatientIDsSequence=[of(PatientID=n, IssuerOfPatientID=n) for n in "AB"])
    assert answer(stored, OtherPatientIDsSequence=[of(PatientID="A", IssuerOfPatientID="A")])
    assert not answer(stored, OtherPatientIDsSequence=[of(PatientID="A", IssuerOfPatientID="B")])


@pytest.mark.parametrize("key", [[], [of()]])
def test_an_empty_sequence_key_returns_the_whole_sequence(key):
    assert answer(**{STATIONS: key}).items(STATIONS) == STEP.items(STATIONS)


def test_an_empty_stored_sequence_matches_only_universal_keys():
    keyword = "ScheduledStationClassCodeSequence"
    assert answer(**{keyword: [of(CodeValue="")]}) == of(**{keyword: []})
    assert answer(**{keyword: [of(CodeValue="LINAC")]}) is None


@pytest.mark.parametrize("value", ["", HOLDER, "1.9"])
def test_the_transaction_uid_is_neither_returned_nor_matched(value):
    step = in_state(State.IN_PROGRESS).attributes.merged(of(TransactionUID=HOLDER))
    assert answer(step, TransactionUID=value, PatientID="") == of(PatientID="PH-1")


def test_processing_parameters_are_returned_but_not_matched():
    keys = of(ScheduledProcessingParametersSequence=[of(TextValue="CONTINUATION")])
    stored = of(ScheduledProcessingParametersSequence=[of(TextValue="TREATMENT")])
    assert Query(keys).answer(stored) == stored
    assert Query(keys).ignores_keys
    assert not Query(of(ScheduledProcessingParametersSequence=[], TransactionUID="")).ignores_keys


def test_a_pattern_of_many_stars_ends():
    assert answer(of(TextValue="a" * 5000), TextValue="*a" * 200 + "b") is None


@pytest.mark.parametrize(
    "keys",
    [
        {"ScheduledProcedureStepStartDateTime": "today"},
        {"ScheduledProcedureStepStartDateTime": "20260230-"},
        {"PatientBirthDate": "2000-01-01"},
        {"PatientWeight": "heavy"},
        {"TextValue": "?" * 2000},
        {STATIONS: [of(CodeValue="A"), of(CodeValue="B")]},
    ],
)
def test_a_key_that_cannot_be_matched_is_refused(keys):
    with refused(0xA900, r"Key \("):
        Query(of(**keys))
