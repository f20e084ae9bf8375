import pytest

from protocols import rt
from tests.protocols.rt import vendors
from tests.protocols.rt.test_builders import OFFSET, errors_in, items_of, one_session


@pytest.mark.parametrize("kind", vendors.KINDS, ids=lambda kind: kind.__name__)
def test_an_interrupted_fraction_gives_valid_objects_that_add_up(kind, tmp_path):
    like = vendors.plan_like(kind)
    plan, objects = rt.read_plan(like), one_session(like)
    records = [rt.read_record(objects[name]) for name in ("partial record", "final record")]
    assert rt.account(plan, rt.read_instruction(objects["instruction"]), records).complete
    assert rt.read_shift(objects["registration"], plan).remainder(OFFSET).is_zero
    found = rt.locate_phantom(rt.build_images(OFFSET, like), plan)
    assert found.remainder(OFFSET).distance_mm < 0.05
    for name in ("partial record", "final record", "slice", "view", "registration"):
        errors = errors_in(objects[name], tmp_path)
        assert [line for line in errors if "<MLCX" not in line] == [], name


@pytest.mark.parametrize("kind", [vendors.halcyon, vendors.two_layers_of_one_type])
def test_a_record_keeps_both_layers_of_leaves(kind):
    like = vendors.plan_like(kind)
    beam = rt.read_plan(like).group().beams[0]
    span = rt.Span(beam.number, beam.meterset / 2, beam.meterset)
    first = items_of(rt.build_record([span], like, fraction=1))[0].ControlPointDeliverySequence[0]
    counts = [len(each.LeafJawPositions) for each in first.BeamLimitingDevicePositionSequence]
    assert counts == [2, 2, 56, 58]


def test_a_beam_resumed_where_its_wedge_leaves_is_recorded_without_it():
    like = vendors.plan_like(vendors.elekta_motorised_wedge)
    beam = rt.read_plan(like).group().beams[0]
    span = rt.Span(beam.number, beam.meterset * 0.4, beam.meterset)
    first = items_of(rt.build_record([span], like, fraction=1))[0].ControlPointDeliverySequence[0]
    assert first.WedgePositionSequence[0].WedgePosition == "OUT"
