import copy
import math
from dataclasses import astuple, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols import InstanceRef, rt
from protocols.rt import Axis, CouchShift
from tests.protocols.rt.objects import PATIENT, dataset, drop, edited
from tests.support.environment import vendor_file

LEFT, POSTERIOR, HEAD = np.eye(3)
ISOCENTRE = np.array([30.0, -80.0, 200.0])
PLAN_FILE = rt.phantom_plan()
PLAN = rt.read_plan(PLAN_FILE)
SHIFT = CouchShift(4, -7, 3, 2, -1.5, 1)
REGISTRATION = rt.build_registration(SHIFT, PLAN_FILE)

shifts = st.builds(CouchShift, *[st.floats(-50, 50)] * 3, *[st.floats(-15, 15)] * 3)


def close(shift, within=1e-6):
    return pytest.approx(astuple(shift), abs=within)


def correcting(position, translation=(0, 0, 0), turning=None, about=ISOCENTRE):
    """The move for a patient displaced, or turned 2 degrees from one axis toward another."""
    lies = np.eye(4)
    if turning:
        a, b = turning
        sine, cosine = math.sin(math.radians(2)), math.cos(math.radians(2))
        lies[:3, :3] += sine * (np.outer(b, a) - np.outer(a, b))
        lies[:3, :3] += (cosine - 1) * (np.outer(a, a) + np.outer(b, b))
    lies[:3, 3] = about - lies[:3, :3] @ about + translation
    correction = rt.Correction(InstanceRef("", ""), PATIENT, tuple(np.linalg.inv(lies).flat))
    return astuple(correction.couch_shift(position, tuple(ISOCENTRE)))


# Stand at the foot of the couch and face the gantry. A patient who lies head first on their back
# has their left hand on your right; turning them over, or end for end, swaps that.
@pytest.mark.parametrize(
    ("position", "lies_toward", "couch_moves"),
    [
        ("HFS", LEFT, CouchShift(lateral_mm=-5)),
        ("HFP", LEFT, CouchShift(lateral_mm=5)),
        ("FFS", LEFT, CouchShift(lateral_mm=5)),
        ("FFP", LEFT, CouchShift(lateral_mm=-5)),
        ("HFS", HEAD, CouchShift(longitudinal_mm=-5)),
        ("HFP", HEAD, CouchShift(longitudinal_mm=-5)),
        ("FFS", HEAD, CouchShift(longitudinal_mm=5)),
        ("FFP", HEAD, CouchShift(longitudinal_mm=5)),
        ("HFS", POSTERIOR, CouchShift(vertical_mm=5)),
        ("HFP", POSTERIOR, CouchShift(vertical_mm=-5)),
        ("FFS", POSTERIOR, CouchShift(vertical_mm=5)),
        ("FFP", POSTERIOR, CouchShift(vertical_mm=-5)),
        ("SITTING", HEAD, CouchShift(vertical_mm=-5)),
        ("SITTING", POSTERIOR, CouchShift(longitudinal_mm=5)),
        ("SITTING", LEFT, CouchShift(lateral_mm=5)),
        ("HFDR", LEFT, CouchShift(vertical_mm=-5)),
        ("HFDL", LEFT, CouchShift(vertical_mm=5)),
        ("HFDR", POSTERIOR, CouchShift(lateral_mm=-5)),
        ("FFDR", POSTERIOR, CouchShift(lateral_mm=5)),
        ("FFDL", POSTERIOR, CouchShift(lateral_mm=-5)),
    ],
)
def test_the_couch_moves_against_a_5_mm_displacement(position, lies_toward, couch_moves):
    assert correcting(position, 5 * lies_toward) == close(couch_moves)


# Positive yaw is anticlockwise seen from above, positive pitch raises the end at the gantry, and
# positive roll lowers the side on your right.
@pytest.mark.parametrize(
    ("position", "turned", "couch_turns"),
    [
        ("HFS", (HEAD, LEFT), CouchShift(yaw_deg=2)),  # the head has swung to your right
        ("HFP", (HEAD, LEFT), CouchShift(yaw_deg=-2)),
        ("FFS", (HEAD, LEFT), CouchShift(yaw_deg=2)),
        ("FFP", (HEAD, LEFT), CouchShift(yaw_deg=-2)),
        ("HFS", (HEAD, POSTERIOR), CouchShift(pitch_deg=2)),  # the head, at the gantry, is low
        ("HFP", (HEAD, POSTERIOR), CouchShift(pitch_deg=-2)),
        ("FFS", (HEAD, POSTERIOR), CouchShift(pitch_deg=-2)),
        ("FFP", (HEAD, POSTERIOR), CouchShift(pitch_deg=2)),
        ("HFS", (LEFT, POSTERIOR), CouchShift(roll_deg=-2)),  # the side on your right is low
        ("HFP", (LEFT, POSTERIOR), CouchShift(roll_deg=-2)),
        ("FFS", (LEFT, POSTERIOR), CouchShift(roll_deg=2)),
        ("FFP", (LEFT, POSTERIOR), CouchShift(roll_deg=2)),
    ],
)
def test_a_patient_turned_about_the_isocentre_needs_only_a_turn(position, turned, couch_turns):
    assert correcting(position, turning=turned) == close(couch_turns)


def test_a_turn_about_another_point_also_needs_a_translation():
    """Swung about a point 500 mm toward the feet, the target has gone to the patient's left."""
    found = correcting("HFS", turning=(HEAD, LEFT), about=ISOCENTRE - 500 * HEAD)
    assert found == close(CouchShift(-17.450, -0.305, 0, yaw_deg=2), within=0.001)


def test_an_imager_may_have_its_origin_at_the_isocentre():
    matrix = np.eye(4)
    matrix[:3, 3] = ISOCENTRE + 5 * LEFT
    correction = rt.Correction(InstanceRef("", ""), PATIENT, tuple(matrix.flat))
    assert correction.couch_shift("HFS", tuple(ISOCENTRE), (0, 0, 0)) == CouchShift(lateral_mm=5)


def test_rotations_nest_as_yaw_pitch_roll_and_the_translation_comes_last():
    steps = CouchShift(roll_deg=30).then(CouchShift(pitch_deg=20)).then(CouchShift(yaw_deg=10))
    assert astuple(steps.then(CouchShift(1, 2, 3))) == close(CouchShift(1, 2, 3, 10, 20, 30))
    swung = CouchShift(lateral_mm=10).then(CouchShift(yaw_deg=90))
    assert swung == CouchShift(longitudinal_mm=10, yaw_deg=90)


def test_the_size_of_a_move():
    assert CouchShift(3, 4, 12).distance_mm == 13
    assert CouchShift(pitch_deg=-3).angle_deg == 3
    assert CouchShift(yaw_deg=90, pitch_deg=90).angle_deg == 120
    assert CouchShift(yaw_deg=30, pitch_deg=90).then(CouchShift()) == CouchShift(0, 0, 0, 30, 90)


def test_limiting_keeps_the_chosen_axes_as_they_are():
    assert SHIFT.limited_to([Axis.VERTICAL, "yaw"]) == CouchShift(vertical_mm=3, yaw_deg=2)
    assert SHIFT.limited_to([]).is_zero
    assert SHIFT.axes == tuple(Axis)


@given(shifts, shifts)
def test_what_was_applied_and_its_remainder_merge_into_the_whole(whole, applied):
    assert astuple(applied.then(whole.remainder(applied))) == close(whole)
    assert whole.then(whole.inverse()).is_zero


@given(shifts, st.sets(st.sampled_from(Axis)))
def test_two_devices_share_a_move_exactly_each_on_its_own_axes(whole, axes):
    first, second = whole.split(axes)
    assert set(first.axes) <= axes
    assert set(second.axes).isdisjoint(axes)
    assert astuple(first.then(second)) == close(whole)


def matrices(registration, index=1):
    return registration.RegistrationSequence[index].MatrixRegistrationSequence[0].MatrixSequence


def matrix(registration, index=1):
    values = matrices(registration, index)[0].FrameOfReferenceTransformationMatrix
    return np.array(values, dtype=float).reshape(4, 4)


def set_matrix(registration, values, index=1, step=0):
    texts = [f"{value:.9f}" for value in np.ravel(values)]
    matrices(registration, index)[step].FrameOfReferenceTransformationMatrix = texts


def test_a_built_registration_maps_todays_frame_into_the_plans():
    built = dataset(rt.build_registration(CouchShift(1, 2, 3), PLAN_FILE))
    own, today = (item.FrameOfReferenceUID for item in built.RegistrationSequence)
    assert own == built.FrameOfReferenceUID == PLAN.frame_of_reference_uid != today
    assert (matrix(built, 0) == np.eye(4)).all()
    assert matrix(built)[:3, 3].tolist() == [1, -3, 2]


@pytest.mark.parametrize("position", ["HFS", "HFP", "FFS", "FFP"])
def test_a_shift_survives_its_registration(position):
    like = rt.phantom_plan(patient_position=position)
    assert rt.read_shift(rt.build_registration(SHIFT, like), rt.read_plan(like)) == SHIFT


def in_todays_frame(registration):
    set_matrix(registration, np.linalg.inv(matrix(registration)), index=0)
    set_matrix(registration, np.eye(4))
    registration.FrameOfReferenceUID = registration.RegistrationSequence[1].FrameOfReferenceUID


def in_two_steps(registration):
    turn, slide = matrix(registration), np.eye(4)
    slide[:3, 3], turn[:3, 3] = turn[:3, 3], 0
    matrices(registration).append(copy.deepcopy(matrices(registration)[0]))
    set_matrix(registration, turn)
    set_matrix(registration, slide, step=1)


@pytest.mark.parametrize(
    "change",
    [
        lambda r: r.RegistrationSequence.reverse(),
        lambda r: r.RegistrationSequence.pop(0),
        lambda r: set_matrix(r, matrix(r).round(4)),
        in_todays_frame,
        in_two_steps,
    ],
)
def test_every_way_to_write_one_registration_gives_one_shift(change):
    assert astuple(rt.read_shift(edited(REGISTRATION, change), PLAN)) == close(SHIFT, within=0.01)


def third_frame(registration):
    registration.RegistrationSequence.append(copy.deepcopy(registration.RegistrationSequence[1]))
    registration.RegistrationSequence[2].FrameOfReferenceUID = "1.2.3"


def foreign(registration):
    registration.FrameOfReferenceUID = "1.2.3"
    registration.RegistrationSequence[0].FrameOfReferenceUID = "1.2.3"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda r: set_matrix(r, np.diag([1.001, 1, 1, 1])), "not rigid"),
        (lambda r: set_matrix(r, np.diag([-1, 1, 1, 1])), "not rigid"),
        (lambda r: set_matrix(r, np.eye(4) + np.eye(4, k=1) / 100), "not rigid"),
        (lambda r: set_matrix(r, matrix(r).T), "not rigid"),
        (lambda r: set_matrix(r, np.zeros(16)), "not rigid"),
        (lambda r: set_matrix(r, np.eye(3)), "9 values"),
        (
            lambda r: matrices(r)[0].update({"FrameOfReferenceTransformationMatrixType": "AFFINE"}),
            "AFFINE",
        ),
        (lambda r: set_matrix(r, matrix(r), index=0), "not the identity"),
        (lambda r: matrices(r).clear(), "one matrix registration"),
        (lambda r: r.RegistrationSequence.pop(), "two frames of reference, not 1"),
        (lambda r: drop(r.RegistrationSequence[1], "FrameOfReferenceUID"), "does not name"),
        (lambda r: r.RegistrationSequence.append(r.RegistrationSequence[0]), "to itself"),
        (lambda r: r.update({"PatientID": "OTHER"}), "patient ID"),
        (third_frame, "two frames of reference, not 3"),
        (foreign, "foreign frame"),
    ],
)
def test_a_registration_that_cannot_be_trusted_is_refused(change, cause):
    with pytest.raises(rt.UnreadableObject, match=cause):
        rt.read_shift(edited(REGISTRATION, change), PLAN)


def test_a_patient_position_is_never_assumed():
    plan = rt.read_plan(edited(PLAN_FILE, lambda p: drop(p, "PatientSetupSequence")))
    assert rt.read_shift(REGISTRATION, plan) == SHIFT
    with pytest.raises(rt.UnreadableObject, match="no single patient position"):
        rt.read_shift(edited(REGISTRATION, lambda r: drop(r, "PatientPosition")), plan)
    with pytest.raises(rt.UnreadableObject, match="STANDING"):
        rt.read_shift(REGISTRATION, replace(PLAN, patient_position="STANDING"))


def test_the_real_registration_is_read_from_either_of_its_frames():
    path = vendor_file("spatial-registration.dcm")
    real = dataset(path)
    forward, backward = (
        rt.read_correction(path, item.FrameOfReferenceUID) for item in real.RegistrationSequence
    )
    assert forward.matrix == pytest.approx(matrix(real).ravel(), abs=1e-6)
    assert forward.couch_shift("HFP").lateral_mm == pytest.approx(-17.32983)
    assert forward.couch_shift("HFP").then(backward.couch_shift("HFP")).is_zero
    with pytest.raises(rt.UnreadableObject, match="foreign frame"):
        rt.read_correction(path, PLAN.frame_of_reference_uid)
