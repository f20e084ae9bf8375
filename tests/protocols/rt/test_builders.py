import subprocess
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom import Dataset

from protocols import new_uid, rt
from protocols.rt._file import load
from tests.protocols.rt.objects import EVERY_PLAN, dataset, drop, edited, plan_file, put
from tests.support.environment import debian_tool

PLAN = rt.phantom_plan()
ION_PLAN = rt.phantom_plan(ion=True)
NOON = datetime(2025, 3, 1, 12, tzinfo=UTC)
OFFSET = rt.CouchShift(4, -7, 3, 2, -1.5, 1)
OVERRIDE = rt.Override("Operator^Test", "Checked against the chart", "GantryAngle")
COPIED = (
    "PatientName",
    "PatientID",
    "PatientBirthDate",
    "PatientSex",
    "StudyInstanceUID",
    "StudyDate",
    "StudyTime",
    "ReferringPhysicianName",
    "StudyID",
    "AccessionNumber",
)


def one_session(like, fraction_group=None, **options):
    """Every kind of object, from a fraction that is interrupted in its last beam and finished."""
    plan = rt.read_plan(like)
    instruction = rt.first_instruction(plan, 2, fraction_group)
    *done, last = rt.spans_to_deliver(plan, instruction)
    stopped = replace(
        last,
        end_meterset=last.end_meterset / 3,
        termination=rt.Termination.OPERATOR,
        adaptation="Aperture follows the target",
        overrides=(OVERRIDE,),
    )
    partial = rt.build_record([*done, stopped], like, fraction=2, **options)
    rest = rt.continuation(plan, instruction, [rt.read_record(partial)], new_uid())
    scan = rt.build_images(OFFSET, like, **options)
    pair = rt.build_images(OFFSET, like, planar=True, **options)
    seen = [rt.Observation(NOON, 1 / 3, last.beam)]
    return {
        "instruction": rt.build_instruction(instruction, like),
        "partial record": partial,
        "continuation": rt.build_instruction(rest, like),
        "final record": rt.build_record(
            rt.spans_to_deliver(plan, rest), like, fraction=2, **options
        ),
        "slice": scan[0],
        "view": pair[1],
        "scan dose report": rt.build_dose_report(scan, like, **options),
        "view dose report": rt.build_dose_report(pair, like, **options),
        "registration": rt.build_registration(OFFSET, like, images=scan, **options),
        "monitoring report": rt.build_monitoring_report(seen, like, tolerance_mm=3, **options),
    }


@pytest.fixture(scope="module", params=EVERY_PLAN)
def session(request):
    like = plan_file(request.param)
    return like, one_session(like, rt.read_plan(like).fraction_groups[-1].number)


def output_of(tool, package, content, tmp_path):
    path = tmp_path / "object.dcm"
    path.write_bytes(content)
    done = subprocess.run([debian_tool(tool, package), path], capture_output=True, check=False)
    return (done.stdout + done.stderr).decode(errors="replace")


def errors_in(content, tmp_path):
    lines = output_of("dciodvfy", "dicom3tools", content, tmp_path).splitlines()
    return [line for line in lines if line.startswith(("Error", "Abort"))]


def test_dciodvfy_finds_no_error(session, tmp_path):
    unknown_iod = "Error - Information Object Not found"
    for name, content in session[1].items():
        allowed = [unknown_iod] if name in ("instruction", "continuation") else []
        assert [line for line in errors_in(content, tmp_path) if line not in allowed] == [], name


def test_patient_and_study_are_copied_and_no_decimal_string_is_too_long(session):
    like, objects = session
    plan, series = dataset(like), set()
    for name, content in objects.items():
        built = dataset(content)
        assert [built[key].value for key in COPIED] == [plan[key].value for key in COPIED], name
        series.add(built.SeriesInstanceUID)
        for element in built.iterall():
            if element.VR == "DS" and element.VM:
                values = element.value if element.VM > 1 else [element.value]
                assert max(len(value.original_string) for value in values) <= 16
    assert len(series - {plan.SeriesInstanceUID}) == len(objects)


def items_of(record):
    built = dataset(record)
    return built.get("TreatmentSessionBeamSequence") or built.TreatmentSessionIonBeamSequence


def test_the_records_of_a_fraction_add_up_to_the_plan(session):
    like, objects = session
    files = [objects["partial record"], objects["final record"]]
    sums = {}
    for item in (item for content in files for item in items_of(content)):
        number = item.ReferencedBeamNumber
        sums[number] = sums.get(number, 0) + item.DeliveredPrimaryMeterset
    references = dataset(like).FractionGroupSequence[-1].ReferencedBeamSequence
    planned = {r.ReferencedBeamNumber: r.BeamMeterset for r in references if r.get("BeamMeterset")}
    assert sums == pytest.approx(planned, rel=1e-12)

    plan, records = rt.read_plan(like), [rt.read_record(content) for content in files]
    first, rest = (rt.read_instruction(objects[name]) for name in ("instruction", "continuation"))
    assert rt.account(plan, first, records).complete
    assert rt.account(plan, rest, records[1:]).complete
    assert rt.check_inputs(plan.patient, plan, rest, records[:1], continuation=True) == ()
    assert rt.check_record(plan.patient, plan, rest, records[1]) == ()
    assert rt.read_shift(objects["registration"], plan).remainder(OFFSET).is_zero


def test_a_continuation_is_written_as_the_standard_has_it():
    plan = rt.read_plan(PLAN)
    partial = rt.build_record([rt.Span(1, 0, 120), rt.Span(2, 0, 40)], PLAN, fraction=7)
    rest = rt.continuation(plan, rt.first_instruction(plan, 7), [rt.read_record(partial)], "1.2.7")
    content = rt.build_instruction(rest, PLAN)
    built = dataset(content)
    resumed, untouched = built.BeamTaskSequence
    assert (resumed.TreatmentDeliveryType, resumed.PrimaryDosimeterUnit) == ("CONTINUATION", "MU")
    assert (resumed.ContinuationStartMeterset, resumed.ContinuationEndMeterset) == (40, 95.5)
    assert (resumed[0x00741324].value, resumed.CurrentFractionNumber) == (1, 7)
    assert untouched.TreatmentDeliveryType == "TREATMENT"
    assert "ContinuationStartMeterset" not in untouched
    (omitted,) = built.OmittedBeamTaskSequence
    assert (omitted.ReferencedBeamNumber, omitted.ReasonForOmission) == (1, "ALREADY_TREATED")
    assert rt.read_instruction(content) == rest
    with pytest.raises(ValueError, match="not for plan"):
        rt.build_instruction(rest, ION_PLAN)


def test_control_points_hold_absolute_positions_and_the_first_states_the_whole_machine():
    span = rt.Span(1, 40, 70, started=NOON, ended=NOON + timedelta(seconds=3))
    (item,) = items_of(rt.build_record([span], PLAN, fraction=1))
    points = item.ControlPointDeliverySequence
    assert (item.SpecifiedPrimaryMeterset, item.DeliveredPrimaryMeterset) == (120, 30)
    assert item.TreatmentDeliveryType == "CONTINUATION"
    assert [point.SpecifiedMeterset for point in points] == [30, 60, 90]
    assert [point.DeliveredMeterset for point in points] == [40, 60, 70]
    assert [point.TreatmentControlPointTime[4:6] for point in points] == ["00", "02", "03"]
    jaws_x, _, leaves = points[0].BeamLimitingDevicePositionSequence
    assert (jaws_x.LeafJawPositions[0], leaves.LeafJawPositions[0]) == (-50, -32.5)
    assert points[0].GantryAngle == 0


@settings(max_examples=40)
@given(
    st.booleans(),
    st.lists(st.floats(0, 120) | st.sampled_from([0, 90, 120]), min_size=2, max_size=2),
)
def test_any_span_reads_back_and_its_spots_add_up(ion, ends):
    start, end = sorted(ends)
    content = rt.build_record([rt.Span(1, start, end)], ION_PLAN if ion else PLAN, fraction=1)
    (beam,) = rt.read_record(content).beams
    found = (beam.start_meterset, beam.end_meterset, beam.delivered_meterset)
    assert found == pytest.approx((start, end, end - start), abs=1e-9)
    assert not beam.irregular
    if ion:
        points = items_of(content)[0].IonControlPointDeliverySequence
        spots = sum(sum(point.ScanSpotMetersetsDelivered) for point in points)
        assert spots == pytest.approx(end - start, abs=1e-4)


@pytest.mark.parametrize("like", [PLAN, ION_PLAN], ids=["photon", "ion"])
def test_a_record_keeps_its_adaptation_and_overrides(like, tmp_path):
    wordy = rt.Override("Opérateur", "a\\b\n" + "é" * 2000)
    span = rt.Span(1, 0, 0, rt.Termination.MACHINE, "Leaves track the target", (OVERRIDE, wordy))
    content = rt.build_record([span], like, fraction=1)
    (beam,) = rt.read_record(content).beams
    assert (beam.termination, beam.adaptation) == ("MACHINE", "Leaves track the target")
    assert beam.overrides == (OVERRIDE, replace(wordy, reason="a/b " + "é" * 510))
    assert items_of(content)[0].TreatmentVerificationStatus == "VERIFIED_OVR"
    assert errors_in(content, tmp_path) == []


@pytest.mark.parametrize(
    ("spans", "cause"),
    [
        ([], "at least one beam"),
        ([rt.Span(9, 0, 1)], "no beam 9"),
        ([rt.Span(1, 5, 1)], "cannot run from 5 to 1"),
    ],
)
def test_a_record_of_the_impossible_is_refused(spans, cause):
    with pytest.raises(ValueError, match=cause):
        rt.build_record(spans, PLAN, fraction=1)


def entry(**values):
    item = Dataset()
    item.update(values)
    return [item]


def sparse(plan):
    drop(plan, *COPIED, "FrameOfReferenceUID", "PatientSetupSequence", "SeriesInstanceUID")
    drop(plan.FractionGroupSequence[0], "NumberOfFractionsPlanned")
    for beam in plan.BeamSequence:
        drop(beam, "BeamName", "RadiationType", "PrimaryDosimeterUnit", "TreatmentDeliveryType")
        for point in beam.ControlPointSequence:
            point.CumulativeMetersetWeight = None


def electrons_with_accessories(plan):
    for beam in plan.BeamSequence:
        beam.RadiationType, beam.PrimaryDosimeterUnit = "ELECTRON", "MINUTE"
        beam.WedgeSequence = entry(WedgeNumber=1, WedgeType="MOTORIZED", WedgeAngle=60)
        beam.BlockSequence = entry(BlockNumber=1)
        beam.CompensatorSequence = entry(CompensatorNumber=1, CompensatorID="C1")
        beam.ReferencedBolusSequence = entry(ReferencedROINumber=4)
        beam.ApplicatorSequence = entry(ApplicatorID="A10", ApplicatorType="ELECTRON_SQUARE")
        first = beam.ControlPointSequence[0]
        first.WedgePositionSequence = entry(ReferencedWedgeNumber=1, WedgePosition="IN")
        put(first, "GantryAngle", b"27.118404652023917")


def carbon_with_accessories(plan):
    for beam in plan.IonBeamSequence:
        beam.RadiationType, beam.PrimaryDosimeterUnit = "ION", "NP"
        beam.RadiationMassNumber, beam.RadiationAtomicNumber, beam.RadiationChargeState = 12, 6, 6
        beam.RangeShifterSequence = entry(RangeShifterNumber=1, RangeShifterID="RS")
        beam.RangeModulatorSequence = entry(
            RangeModulatorNumber=1, RangeModulatorID="RF", RangeModulatorType="FIXED"
        )
        beam.IonRangeCompensatorSequence = entry(CompensatorNumber=1)
        first = beam.IonControlPointSequence[0]
        first.RangeShifterSettingsSequence = entry(
            ReferencedRangeShifterNumber=1, RangeShifterSetting="IN"
        )
        first.RangeModulatorSettingsSequence = entry(ReferencedRangeModulatorNumber=1)
        first.NumberOfScanSpotPositions = 9000
        first.ScanSpotPositionMap, first.ScanSpotMetersetWeights = [1.0] * 18000, [0.1] * 9000


@pytest.mark.parametrize(
    ("like", "change"),
    [(PLAN, sparse), (PLAN, electrons_with_accessories), (ION_PLAN, carbon_with_accessories)],
    ids=["sparse", "electrons", "carbon"],
)
def test_unusual_plans_give_valid_objects_in_one_study(like, change, tmp_path):
    like = edited(like, change)
    objects = one_session(like)
    assert len({rt.read_ref(content).study_uid for content in objects.values()}) == 1
    assert rt.read_shift(objects["registration"], rt.read_plan(like)) == OFFSET
    for name in objects.keys() - {"instruction", "continuation"}:
        assert errors_in(objects[name], tmp_path) == [], name


def test_a_plans_invalid_values_are_copied_without_a_warning():
    def change(plan):
        put(plan, "PatientName", b"X" * 70 + b"^Y")
        put(plan, "PatientBirthDate", b"UNKNOWN")
        put(plan, "PatientSex", b"ANON")
        put(plan, "StudyInstanceUID", b"1.02.3")
        put(plan, "SOPInstanceUID", b"1.02.4")
        put(plan, "StudyID", b"longer than sixteen bytes")
        put(plan.BeamSequence[0].ControlPointSequence[0], "GantryAngle", b"n/a")
        drop(plan.BeamSequence[1], "ControlPointSequence")

    like = edited(PLAN, change)
    for content in (*one_session(like).values(), rt.derive_plan(like)):
        assert load(content).patient == load(like).patient


def test_outputs_go_in_the_steps_study_without_the_details_of_the_plans():
    objects = one_session(PLAN, study_uid="1.2.99")
    for name in objects.keys() - {"instruction", "continuation"}:
        built = dataset(objects[name])
        assert (built.StudyInstanceUID, built.StudyID) == ("1.2.99", ""), name


def test_dcmtk_reads_the_reports(tmp_path):
    objects = one_session(PLAN)
    for name, expected in {
        "scan dose report": '"CT Dose Length Product Total")="64"',
        "view dose report": '"Dose (RP) Total")="0.0004"',
        "monitoring report": '"Largest Deviation")="0.33333',
    }.items():
        text = output_of("dsrdump", "dcmtk", objects[name], tmp_path)
        assert expected in text
        assert not [line for line in text.splitlines() if line.startswith(("E:", "F:"))]


def test_a_dose_report_names_the_irradiation_events_of_its_images():
    pair = rt.build_images(OFFSET, PLAN, planar=True)
    report = dataset(rt.build_dose_report(pair, PLAN))
    named = {element.value for element in report.iterall() if element.keyword == "UID"}
    assert named > {dataset(view).IrradiationEventUID for view in pair}
    assert report.ContentTemplateSequence[0].TemplateIdentifier == "10001"


@pytest.mark.parametrize("seen", [(), (rt.Observation(NOON, 0.4), rt.Observation(NOON, 5.25, 2))])
def test_observations_survive_their_report(seen):
    assert rt.read_observations(rt.build_monitoring_report(seen, PLAN, tolerance_mm=3)) == seen


@pytest.mark.parametrize("ion", [False, True])
def test_the_phantom_plan_is_valid_and_as_asked(ion, tmp_path):
    content = rt.phantom_plan(patient_id="QA-7", label="Boost", ion=ion, metersets=[10, 20])
    plan = rt.read_plan(content)
    assert (plan.patient.id, plan.label, plan.is_ion) == ("QA-7", "Boost", ion)
    assert [beam.meterset for beam in plan.group().beams] == [10, 20]
    assert errors_in(content, tmp_path) == []


@pytest.mark.parametrize("name", EVERY_PLAN)
def test_a_derived_plan_differs_only_in_uid_and_label(name):
    like = plan_file(name)
    original, derived = rt.read_plan(like), rt.read_plan(rt.derive_plan(like))
    assert derived.ref.sop_instance_uid != original.ref.sop_instance_uid
    assert derived.label != original.label
    assert replace(derived, ref=original.ref, label=original.label) == original


def test_a_derived_plan_can_take_a_label_and_a_patient_id():
    derived = rt.read_plan(rt.derive_plan(PLAN, label="Böst", patient_id="QA-8"))
    assert (derived.label, derived.patient.id) == ("Böst", "QA-8")
