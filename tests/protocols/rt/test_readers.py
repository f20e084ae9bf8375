import contextlib
import copy
import pickle
import struct
from pathlib import Path

import pydicom.data
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import TypeAdapter
from pydicom import Dataset, uid
from pydicom.data import get_testdata_file

from protocols import rt
from protocols.rt._file import load
from tests.protocols.rt.objects import dataset, drop, edited, plan_file, put
from tests.support.environment import vendor_file

PLAN = rt.phantom_plan()
INSTRUCTION = rt.build_instruction(rt.first_instruction(rt.read_plan(PLAN), 1), PLAN)
RECORD = rt.build_record([rt.Span(1, 0, 70)], PLAN, fraction=1)


def plan_after(change, **write_options):
    return rt.read_plan(edited(PLAN, change, **write_options))


def first_reference(plan):
    return plan.FractionGroupSequence[0].ReferencedBeamSequence[0]


def numbers(plan):
    return [beam.number for beam in plan.group().beams]


@pytest.mark.parametrize(
    ("name", "beams_by_group", "first_meterset"),
    [
        ("cyberknife-plan.dcm", [1], 509.07073),
        ("eclipse-cbct-beam-plan.dcm", [4], 52.7393266658738),
        ("ion-plan.dcm", [1], 9335.681486),
        ("monaco-vmat-plan.dcm", [2], 157.238693),
        ("pinnacle-three-groups-plan.dcm", [9, 9, 8], 90.199996948242),
        ("rtplan.dcm", [1], 116.0036697),
    ],
)
def test_real_plans_give_their_beams_to_treat(name, beams_by_group, first_meterset):
    plan = rt.read_plan(plan_file(name))
    assert [len(group.beams) for group in plan.fraction_groups] == beams_by_group
    assert plan.group().beams[0].meterset == first_meterset
    assert plan.is_ion == (name == "ion-plan.dcm")
    assert plan.other_beams == ((5,) if "cbct" in name else ())
    assert plan.patient_position == "HFS"
    assert rt.is_plan(plan.ref)


def test_the_real_instruction_fits_its_plan_without_naming_a_fraction_group():
    plan = rt.read_plan(vendor_file("ion-plan.dcm"))
    instruction = rt.read_instruction(vendor_file("ion-instruction.dcm"))
    assert instruction.tasks == (rt.BeamTask(beam=1, fraction=1),)
    assert rt.is_instruction(instruction.ref)
    assert rt.check_inputs(plan.patient, plan, instruction) == ()


def test_an_unknown_fraction_group_is_refused_with_those_that_exist():
    plan = rt.read_plan(vendor_file("pinnacle-three-groups-plan.dcm"))
    assert plan.group(2).beams[0].number == 10
    with pytest.raises(ValueError, match="no fraction group 4; it has 1, 2, 3"):
        plan.group(4)


def test_values_survive_the_journal():
    plan, instruction = rt.read_plan(PLAN), rt.read_instruction(INSTRUCTION)
    record = rt.read_record(RECORD)
    correction = rt.read_correction(rt.build_registration(rt.CouchShift(1, 2), PLAN), "")
    account = rt.account(plan, instruction, [record])
    for value in (plan, instruction, record, correction, account, rt.CouchShift(1, 2, 3, 4, 5, 6)):
        adapter = TypeAdapter(type(value))
        assert adapter.validate_json(adapter.dump_json(value)) == value
        assert pickle.loads(pickle.dumps(value)) == value


@pytest.mark.parametrize(
    "syntax",
    [uid.ExplicitVRLittleEndian, uid.ExplicitVRBigEndian, uid.DeflatedExplicitVRLittleEndian],
)
def test_every_uncompressed_transfer_syntax_reads_alike(syntax):
    def change(plan):
        list(plan.iterall())
        plan.file_meta.TransferSyntaxUID = syntax

    content = edited(PLAN, change)
    assert rt.read_plan(content) == rt.read_plan(PLAN)
    assert (
        rt.read_plan(rt.derive_plan(content)).fraction_groups == rt.read_plan(PLAN).fraction_groups
    )
    with pytest.raises(rt.UnreadableObject, match="truncated"):
        rt.read_plan(content[:-9])


def test_no_preamble_no_meta_a_wrong_syntax_and_trailing_zeros_are_read():
    (meta_length,) = struct.unpack_from("<I", PLAN, 140)
    lying = PLAN.replace(b"\x12\x001.2.840.10008.1.2\0", b"\x14\x001.2.840.10008.1.2.1\0")
    assert lying != PLAN
    for content in (PLAN[128:], PLAN[132:], PLAN[144 + meta_length :], lying, PLAN + bytes(5)):
        assert rt.read_plan(content) == rt.read_plan(PLAN)


def with_private_sequence(plan):
    inner = Dataset()
    inner.add_new(0x32491001, "OB", bytes(range(256)) * 300)
    inner.is_undefined_length_sequence_item = True
    plan.private_block(0x3249, "VENDOR", create=True).add_new(0x10, "SQ", [inner])
    plan[0x32491010].is_undefined_length = True


def test_private_sequences_and_long_values_are_passed_over_and_kept_in_a_copy():
    content = edited(PLAN, with_private_sequence)
    assert rt.read_plan(content) == rt.read_plan(PLAN)
    assert bytes(range(256)) * 300 in rt.derive_plan(content)


def test_a_decimal_string_over_16_bytes_is_read():
    plan = plan_after(lambda p: put(first_reference(p), "BeamMeterset", b"27.118404652023917"))
    assert plan.group().beams[0].meterset == 27.118404652023917


def test_a_plan_may_lack_its_patient_study_frame_setup_and_instance_number():
    absent = ("PatientID", "StudyInstanceUID", "FrameOfReferenceUID", "PatientSetupSequence")
    plan = plan_after(lambda p: drop(p, *absent, "InstanceNumber", "RTPlanLabel"))
    stated = (plan.patient.id, plan.ref.study_uid, plan.frame_of_reference_uid)
    assert (*stated, plan.patient_position, plan.label) == ("",) * 5
    assert numbers(plan) == [1, 2, 3]


def test_placeholders_for_birth_date_and_sex_are_read():
    def change(plan):
        put(plan, "PatientBirthDate", b"UNKNOWN")
        put(plan, "PatientSex", b"ANON")

    patient = plan_after(change).patient
    assert (patient.birth_date, patient.sex) == ("UNKNOWN", "ANON")


@pytest.mark.parametrize(
    ("declared", "encoding"),
    [(None, "latin-1"), (None, "utf-8"), (b"ISO_IR 192", "utf-8"), (b"ISO IR 100", "latin-1")],
)
def test_names_are_shown_correctly_whatever_is_declared(declared, encoding):
    content = edited(PLAN, lambda p: drop(p, "SpecificCharacterSet")) if not declared else PLAN
    content = content.replace(b"ISO_IR 100", declared or b"")
    content = content.replace(b"PHANTOM^PELVIS", "FANTÔME^Ä".encode(encoding).ljust(14))
    assert rt.read_plan(content).patient.name == "FANTÔME^Ä"
    record = dataset(rt.build_record([rt.Span(1, 0, 1)], content, fraction=1))
    assert (record.SpecificCharacterSet, record.PatientName) == ("ISO_IR 192", "FANTÔME^Ä")


@pytest.mark.parametrize("name", ["chrH31", "chrH32", "chrI2", "chrRuss", "chrX1", "chrX2"])
def test_names_in_the_standards_character_set_examples_agree_with_pydicom(name):
    path = Path(pydicom.data.__file__).parent / "charset_files" / f"{name}.dcm"
    assert load(path).patient.name.rstrip("=") == str(dataset(path).PatientName)


@pytest.mark.parametrize(
    "change",
    [
        lambda p: put(p.BeamSequence[0], "TreatmentDeliveryType", b"SETUP"),
        lambda p: put(p.BeamSequence[0], "TreatmentDeliveryType", b"OPEN_PORTFILM"),
        lambda p: put(first_reference(p), "BeamMeterset", b"0"),
        lambda p: put(first_reference(p), "BeamMeterset", b""),
        lambda p: drop(first_reference(p), "BeamMeterset"),
        lambda p: p.FractionGroupSequence[0].ReferencedBeamSequence.pop(0),
    ],
)
def test_setup_beams_and_beams_without_meterset_are_not_treated(change):
    plan = plan_after(change)
    assert (numbers(plan), plan.other_beams) == ([2, 3], (1,))


@pytest.mark.parametrize(("stated", "unit"), [(b"MINUTE", "MINUTE"), (b"NP", "NP"), (b"", "MU")])
def test_a_beam_keeps_its_unit(stated, unit):
    plan = plan_after(lambda p: put(p.BeamSequence[0], "PrimaryDosimeterUnit", stated))
    assert plan.group().beams[0].unit == unit


def test_beams_in_two_patient_positions_give_none():
    def change(plan):
        prone = copy.deepcopy(plan.PatientSetupSequence[0])
        prone.PatientSetupNumber, prone.PatientPosition = 2, "HFP"
        plan.PatientSetupSequence.append(prone)

    def use(plan):
        change(plan)
        plan.BeamSequence[1].ReferencedPatientSetupNumber = 2

    assert plan_after(change).patient_position == "HFS"
    assert plan_after(use).patient_position == ""


def test_brachytherapy_objects_pass_without_arithmetic():
    def to_brachy(plan):
        drop(plan, "BeamSequence")
        drop(plan.FractionGroupSequence[0], "ReferencedBeamSequence")
        plan.FractionGroupSequence[0].NumberOfBrachyApplicationSetups = 1

    def recast(sop_class_uid, sequence):
        def change(changed):
            changed.SOPClassUID = sop_class_uid
            drop(changed, sequence)

        return change

    plan = plan_after(to_brachy)
    brachy_instruction = uid.RTBrachyApplicationSetupDeliveryInstructionStorage
    instruction = rt.read_instruction(
        edited(INSTRUCTION, recast(brachy_instruction, "BeamTaskSequence"))
    )
    record = rt.read_record(
        edited(RECORD, recast(uid.RTBrachyTreatmentRecordStorage, "TreatmentSessionBeamSequence"))
    )
    assert plan.is_brachy
    assert rt.check_inputs(plan.patient, plan, instruction) == ()
    assert rt.check_record(plan.patient, plan, instruction, record) == ()
    assert rt.account(plan, instruction, [record]) == rt.Account(None)
    with pytest.raises(rt.NoContinuation, match="brachytherapy"):
        rt.continuation(plan, instruction, [record], "1.2")
    with pytest.raises(ValueError, match="brachytherapy"):
        rt.first_instruction(plan, 1)


def test_a_plan_with_no_fraction_group_has_no_beam_to_treat():
    plan = plan_after(lambda p: drop(p, "FractionGroupSequence"))
    with pytest.raises(ValueError, match="no beam to treat"):
        rt.first_instruction(plan, 1)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda p: put(first_reference(p), "BeamMeterset", b"-5"), "negative meterset"),
        (lambda p: put(first_reference(p), "BeamMeterset", b"NaN"), "not a number"),
        (lambda p: put(first_reference(p), "BeamMeterset", b"12,5"), "not a number"),
        (lambda p: put(first_reference(p), "BeamMeterset", b"1\\2"), "takes one"),
        (lambda p: put(first_reference(p), "ReferencedBeamNumber", b"2"), "beam 2 twice"),
        (lambda p: put(p.BeamSequence[0], "BeamNumber", b"2"), "two beams numbered 2"),
        (lambda p: drop(p, "BeamSequence"), "does not describe its beam 1"),
    ],
)
def test_a_plan_whose_metersets_are_in_doubt_is_refused(change, cause):
    with pytest.raises(rt.UnreadableObject, match=cause):
        plan_after(change)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"not DICOM at all\n" * 40, "is not a DICOM file"),
        (PLAN[:1500], "is truncated"),
        (RECORD, "is not an RT Plan or RT Ion Plan: its SOP class is RT Beams Treatment Record"),
        (None, "cannot be read: No such file"),
    ],
    ids=["empty", "text", "truncated", "record", "missing"],
)
def test_an_error_names_the_file_and_the_cause(tmp_path, content, cause):
    path = tmp_path / "given.dcm"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(rt.UnreadableObject, match=f"given.dcm {cause}"):
        rt.read_plan(path)


def test_the_truncated_plan_that_pydicom_reads_silently_is_refused():
    with pytest.raises(rt.UnreadableObject, match="truncated"):
        rt.read_plan(Path(get_testdata_file("rtplan_truncated.dcm", download=False)))


@pytest.mark.parametrize("name", ["ExplVR_BigEndNoMeta.dcm", "JPEG2000.dcm", "rtstruct.dcm"])
def test_any_object_gives_its_identity(name):
    path = Path(get_testdata_file(name, download=False))
    assert rt.read_ref(path).sop_instance_uid == dataset(path).SOPInstanceUID


def test_a_worklist_response_is_not_a_plan():
    with pytest.raises(rt.UnreadableObject, match="is not an RT Plan"):
        rt.read_plan(vendor_file("worklist-response.dcm"))


@pytest.mark.parametrize("name", ["cyberknife-plan.dcm", "monaco-vmat-plan.dcm"])
def test_no_cut_of_a_real_plan_gives_other_beams(name):
    """A cut between two top-level elements leaves valid DICOM, but never a part of the beams."""
    content = vendor_file(name).read_bytes()
    whole, refused = rt.read_plan(content), 0
    cuts = range(0, len(content), 1 + len(content) // 3000 * 9)
    for cut in cuts:
        try:
            assert rt.read_plan(content[:cut]).fraction_groups in ((), whole.fraction_groups)
        except rt.UnreadableObject:
            refused += 1
    assert refused > 0.98 * len(cuts)


def test_sequences_nested_without_end_are_refused():
    opening = struct.pack("<HHIHHI", 0x3249, 0x1010, 0xFFFFFFFF, 0xFFFE, 0xE000, 0xFFFFFFFF)
    with pytest.raises(rt.UnreadableObject, match="nested"):
        rt.read_plan(PLAN + opening * 2000)


@given(st.lists(st.tuples(st.floats(0, 0.999), st.integers(0, 255)), min_size=1, max_size=4))
def test_damage_raises_nothing_but_unreadable_object(damage):
    readers = {PLAN: rt.read_plan, INSTRUCTION: rt.read_instruction, RECORD: rt.read_record}
    for content, read in readers.items():
        damaged = bytearray(content)
        for place, value in damage:
            damaged[int(place * len(content))] = value
        with contextlib.suppress(rt.UnreadableObject):
            assert read(bytes(damaged)).ref.sop_instance_uid


def test_tasks_follow_their_order_index_and_those_that_only_verify_are_left_out():
    def change(instruction):
        first, second, third = instruction.BeamTaskSequence
        first.BeamOrderIndex, third.BeamOrderIndex = 3, 1
        second.BeamTaskType = "VERIFY"

    assert [task.beam for task in rt.read_instruction(edited(INSTRUCTION, change)).tasks] == [3, 1]


def test_only_beams_omitted_as_already_treated_count_as_treated():
    def change(instruction):
        instruction.OmittedBeamTaskSequence = [Dataset(), Dataset()]
        reasons = {7: "ALREADY_TREATED", 8: "MACHINE_LIMIT"}
        for entry, beam in zip(instruction.OmittedBeamTaskSequence, reasons, strict=True):
            entry.ReferencedBeamNumber, entry.ReasonForOmission = beam, reasons[beam]

    assert rt.read_instruction(edited(INSTRUCTION, change)).omitted == (7,)


def delivered_after(change):
    return rt.read_record(edited(RECORD, lambda r: change(r.TreatmentSessionBeamSequence[0]))).beams


def test_a_salvage_record_has_an_amount_and_no_position():
    (beam,) = delivered_after(lambda b: drop(b, "ControlPointDeliverySequence"))
    assert (beam.start_meterset, beam.end_meterset, beam.delivered_meterset) == (None, None, 70)


def test_control_points_that_fall_back_to_zero_do_not_hide_what_was_delivered():
    def change(beam):
        drop(beam, "DeliveredPrimaryMeterset")
        beam.ControlPointDeliverySequence[-1].DeliveredMeterset = 0

    (beam,) = delivered_after(change)
    assert (beam.irregular, beam.end_meterset) == (True, 60)


@pytest.mark.parametrize("status", [b"", b"UNKNOWN", b"ABORTED"])
def test_a_termination_status_that_says_nothing_is_unknown(status):
    (beam,) = delivered_after(lambda b: put(b, "TreatmentTerminationStatus", status))
    assert beam.termination is rt.Termination.UNKNOWN


def test_a_portal_image_is_not_treatment():
    assert delivered_after(lambda b: put(b, "TreatmentDeliveryType", b"TRMT_PORTFILM")) == ()
