"""Plans as other vendors write them, and plans that cannot be treated."""

import copy
import io
import os
import shutil
import warnings

import pydicom
import pytest
from pydicom import uid

from protocols import rt
from tests.support.environment import vendor_file
from tests.tsm.simulation.written import Written


def derived(tmp_path, change, **options):
    plan = pydicom.dcmread(io.BytesIO(rt.phantom_plan(**options)))
    path = tmp_path / "plan.dcm"
    with warnings.catch_warnings(action="ignore"):
        change(plan)
        pydicom.dcmwrite(path, plan)
    return path


def references(plan):
    return plan.FractionGroupSequence[0].ReferencedBeamSequence


def bare(plan):
    for keyword in ("PatientSetupSequence", "FrameOfReferenceUID", "ToleranceTableSequence"):
        plan.pop(keyword, None)
    plan.RTPlanLabel = plan.PatientName = plan.StudyInstanceUID = ""
    plan.FractionGroupSequence[0].NumberOfFractionsPlanned = None
    for beam in plan.BeamSequence:
        for keyword in ("BeamName", "TreatmentDeliveryType", "PrimaryDosimeterUnit"):
            del beam[keyword]
        beam.ControlPointSequence[0].IsocenterPosition = None


def anonymised(plan):
    plan.PatientID, plan.PatientBirthDate, plan.PatientSex = "", "UNKNOWN", "ANON"
    plan.FractionGroupSequence[0].NumberOfFractionsPlanned = 0


def japanese(plan):
    plan.SpecificCharacterSet = ["", "ISO 2022 IR 87"]
    plan.PatientName, plan.RTPlanLabel = "Phantom^Test=模型^試験", "骨盤"
    plan.PatientID = "A*B?/1 ../x"


def oddly_numbered(plan):
    for beam, reference, number in zip(
        plan.BeamSequence, references(plan), (40, 0, 7), strict=True
    ):
        beam.BeamNumber = reference.ReferencedBeamNumber = number
    plan.FractionGroupSequence[0].FractionGroupNumber = 0


def cobalt(plan):
    for beam, reference, minutes in zip(
        plan.BeamSequence, references(plan), ("0.83", "0.02", "1.5"), strict=True
    ):
        beam.PrimaryDosimeterUnit, reference.BeamMeterset = "MINUTE", minutes


def counted_in_particles(plan):
    for beam, reference in zip(plan.IonBeamSequence, references(plan), strict=True):
        beam.PrimaryDosimeterUnit, reference.BeamMeterset = "NP", "48123456789.123"


def big_endian(plan):
    for _ in plan.iterall():
        pass
    plan.file_meta.TransferSyntaxUID = uid.ExplicitVRBigEndian


def deflated(plan):
    plan.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian


def with_a_setup_field(plan):
    field = copy.deepcopy(plan.BeamSequence[0])
    field.BeamNumber, field.TreatmentDeliveryType = 9, "SETUP"
    plan.BeamSequence.insert(0, field)
    reference = pydicom.Dataset()
    reference.ReferencedBeamNumber = 9
    references(plan).insert(0, reference)


@pytest.mark.parametrize(
    ("change", "options"),
    [
        *((change, {}) for change in (bare, anonymised, japanese, oddly_numbered, cobalt)),
        (counted_in_particles, {"ion": True}),
        (big_endian, {"patient_position": "FFP"}),
        (deflated, {"patient_position": "HFDL"}),
        (with_a_setup_field, {"metersets": [0.05] + [3.123456789] * 7}),
    ],
    ids=lambda value: getattr(value, "__name__", None) or "-".join(value),
)
def test_an_odd_plan_is_treated_through_an_interruption(simulate, tmp_path, change, options):
    plan = derived(tmp_path, change, **options)
    simulate("--scenario", "reacquire", "--plan", plan, "--out", "D").assert_passed()
    written = Written(tmp_path / "D")
    written.assert_fractions_complete()
    assert len(written.records) == 2


def without_metersets(plan):
    for reference in references(plan):
        del reference.BeamMeterset


def without_groups(plan):
    del plan.FractionGroupSequence


def brachytherapy(plan):
    del plan.BeamSequence, plan.FractionGroupSequence[0].ReferencedBeamSequence
    plan.FractionGroupSequence[0].NumberOfBrachyApplicationSetups = 1
    plan.ApplicationSetupSequence = [pydicom.Dataset()]


def assert_refused(outcome, *words):
    status, out, err = outcome
    assert (status, out, err.count("\n")) == (2, "", 1), err
    assert all(str(word) in err for word in words), err


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (without_metersets, "no beam to treat"),
        (without_groups, "no beam to treat"),
        (brachytherapy, "brachytherapy"),
    ],
)
def test_a_plan_with_no_beam_to_treat_is_refused(simulate, tmp_path, change, cause):
    plan = derived(tmp_path, change)
    assert_refused(simulate("--plan", plan, "--out", "D"), plan, cause)
    assert not (tmp_path / "D").exists()


@pytest.mark.parametrize("share", [0, 0.01, 0.3, 0.6, 0.99])
def test_a_truncated_plan_is_refused(simulate, tmp_path, share):
    whole = vendor_file("monaco-vmat-plan.dcm").read_bytes()
    (tmp_path / "cut.dcm").write_bytes(whole[: int(len(whole) * share)])
    assert_refused(simulate("--plan", "cut.dcm"), "cut.dcm")


def test_what_is_not_a_plan_is_refused(simulate, tmp_path):
    (tmp_path / "notes.txt").write_text("Not DICOM at all.\n" * 20)
    shutil.copy(vendor_file("ion-record-complete.dcm"), tmp_path / "record.dcm")
    assert_refused(simulate("--plan", "notes.txt"), "notes.txt")
    assert_refused(simulate("--plan", "record.dcm"), "record.dcm", "RT Plan")
    assert_refused(simulate("--plan", "absent.dcm"), "absent.dcm")
    os.mkfifo(tmp_path / "pipe")
    assert_refused(simulate("--plan", "pipe"), "has to be a file")
    assert_refused(simulate("--plan", tmp_path), "holds no RT Plan")


def test_an_unknown_fraction_group_is_refused_with_the_known_ones(simulate):
    plan = vendor_file("pinnacle-three-groups-plan.dcm")
    assert_refused(simulate("--plan", plan, "--fraction-group", 4), "group 4", "1, 2, 3")
