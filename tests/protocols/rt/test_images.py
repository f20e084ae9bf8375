from dataclasses import astuple, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocols import Patient, rt
from protocols.rt import CouchShift
from tests.protocols.rt.objects import dataset, edited

LIKE = rt.phantom_plan()
PLAN = rt.read_plan(LIKE)
POSITIONS = {
    name: rt.phantom_plan(patient_position=name)
    for name in ("HFS", "HFP", "FFS", "FFP", "HFDR", "FFDL", "SITTING")
}
SCAN = rt.build_images(CouchShift(), LIKE)
PAIR = rt.build_images(CouchShift(), LIKE, planar=True)


@settings(max_examples=40)
@given(
    st.builds(CouchShift, *[st.floats(-40, 40)] * 3, *[st.floats(-10, 10)] * 3),
    st.sampled_from(sorted(POSITIONS)),
    st.booleans(),
)
def test_the_offset_is_recovered_from_the_pixels(offset, position, planar):
    like = POSITIONS[position]
    images = rt.build_images(offset, like, planar=planar)
    found = rt.locate_phantom(reversed(images), rt.read_plan(like))
    assert astuple(found) == pytest.approx(astuple(offset), abs=0.05)


def centre_of_the_ball(images):
    """In patient coordinates, by pydicom and the standard's pixel geometry alone."""
    points = []
    for image in map(dataset, images):
        rows, columns = np.nonzero(image.pixel_array + image.RescaleIntercept > -500)
        x, y, z = image.ImagePositionPatient
        spacing = image.PixelSpacing[0]
        points += zip(x + columns * spacing, y + rows * spacing, [z] * len(rows), strict=True)
    return np.mean(points, axis=0)


@pytest.mark.parametrize(("position", "left", "back"), [("HFS", 20, -12), ("HFP", -20, 12)])
def test_a_scan_shows_the_phantom_where_it_lies(position, left, back):
    images = rt.build_images(CouchShift(20, 10, 12), POSITIONS[position])
    seen = centre_of_the_ball(images) - PLAN.isocentre_mm
    assert seen == pytest.approx([left, back, 10], abs=0.5)


def test_the_views_show_the_phantom_as_the_source_sees_it():
    """From above +X is to the right; from gantry 90 up is to the left; the gantry is at the top."""
    centres = []
    for view in map(dataset, rt.build_images(CouchShift(20, 10, 30), LIKE, planar=True)):
        rows, columns = np.nonzero(view.pixel_array)
        left, top = view.RTImagePosition
        spacing = view.ImagePlanePixelSpacing[0]
        centres += [left + columns.mean() * spacing, top - rows.mean() * spacing]
    above, beside = 1500 / 970, 1500 / 980
    assert centres == pytest.approx([20 * above, 10 * above, -30 * beside, 10 * beside], abs=0.5)


def with_pixels(images, change):
    return [
        edited(image, lambda i: i.update({"PixelData": change(i.pixel_array).tobytes()}))
        for image in images
    ]


def test_moving_the_pixels_moves_the_result():
    moved = with_pixels(SCAN, lambda pixels: np.roll(pixels, 2, axis=1))
    assert astuple(rt.locate_phantom(moved, PLAN)) == pytest.approx((8, 0, 0, 0, 0, 0), abs=0.05)


@pytest.mark.parametrize(
    ("images", "cause"),
    [
        (lambda: [], "no images"),
        (lambda: [LIKE], "not a CT or RT image"),
        (lambda: SCAN + PAIR, "more than one acquisition"),
        (lambda: SCAN[:7] + SCAN[8:], "slices missing"),
        (lambda: SCAN[:8], "all four"),
        (lambda: PAIR[:1], "two views"),
        (lambda: with_pixels(PAIR, np.zeros_like), "all four"),
        (lambda: with_pixels(SCAN, np.fliplr), "phantom's shape"),
        (lambda: with_pixels(PAIR, lambda pixels: pixels[1:]), "16-bit pixels"),
        (lambda: rt.build_images(CouchShift(lateral_mm=110), LIKE), "all four"),
    ],
)
def test_images_that_do_not_show_the_whole_phantom_give_no_offset(images, cause):
    with pytest.raises(rt.UnreadableObject, match=cause):
        rt.locate_phantom(images(), PLAN)


def test_another_patients_images_give_no_offset():
    with pytest.raises(rt.UnreadableObject, match="patient ID"):
        rt.locate_phantom(PAIR, replace(PLAN, patient=Patient("OTHER")))


def test_a_registration_names_the_images_and_their_frame():
    today = dataset(rt.build_registration(CouchShift(), LIKE, images=PAIR)).RegistrationSequence[1]
    assert today.FrameOfReferenceUID == dataset(PAIR[0]).FrameOfReferenceUID
    named = [entry.ReferencedSOPInstanceUID for entry in today.ReferencedImageSequence]
    assert named == [rt.read_ref(view).sop_instance_uid for view in PAIR]
    with pytest.raises(ValueError, match="one frame of reference"):
        rt.build_registration(CouchShift(), LIKE, images=[SCAN[0], PAIR[0]])
