import pytest

from protocols.dpdw import codes
from protocols.net import Refused
from protocols.ups import Cancellation, State
from tests.tsm.session.stage import FULL, Stage, correction, image
from tsm.session import effects, inputs


@pytest.fixture
def stage():
    stage = Stage(*FULL).open()
    stage.perform("acquire", image())
    stage.claim("register")
    return stage


def test_a_created_adjustment_replaces_the_scheduled_one_and_reports_on_it(stage):
    asked = stage.create("PPRS")
    stage.finish("register", asked)
    assert stage.offered == ["created"]
    assert stage.step("created").item.inputs == (asked, stage.plan.ref)
    assert stage.step("created").item.patient == stage.session.patient
    result = correction()
    stage.perform("created", result)
    stage.close()
    state, adjustment = stage.at_tms("adjust")
    assert state is State.COMPLETED
    assert [(r.sop_instance_uid, r.retrieve_ae) for r in adjustment.outputs] == [
        (result.sop_instance_uid, "OST")
    ]
    assert "created" not in stage.reports()


def test_a_second_correction_replaces_one_that_has_not_started(stage):
    stage.create("PPRS", label="first")
    stage.create("PPRS", label="second")
    stage.finish("register")
    assert stage.offered == ["second"]


def test_one_registration_moves_the_patient_once(stage):
    stage.finish("register", correction())
    stage.claim("adjust")
    with pytest.raises(Refused, match="0111"):
        stage.create("PPRS")


def test_one_correction_moves_the_patient_once(stage):
    asked = correction()
    stage.finish("register", asked)
    stage.perform("adjust")
    stage.claim("monitor")
    with pytest.raises(Refused, match="already applies this correction"):
        stage.create("PPMS", carrying=asked)


def test_an_unfit_correction_cancels_the_adjustment_before_it_is_offered(stage):
    stage.do_chores = lambda: None
    stage.finish("register", correction())
    assert stage.offered == []
    stage.give(inputs.Prepared("TSM", stage.step("adjust").uid, fault="It is not rigid"))
    assert (stage.step("adjust").state, stage.offered) == (State.CANCELED, [])


def test_the_aux_runs_beside_its_master_and_treatment_waits_for_both(stage):
    stage.finish("register", correction())
    stage.claim("adjust")
    stage.create("PPD", station="AUX", label="rest")
    assert (stage.offered, stage.step("rest").device) == (["rest"], "AUX")
    stage.claim("rest")
    stage.finish("adjust")
    assert stage.offered == []
    stage.finish("rest")
    assert stage.offered == ["monitor"]


@pytest.mark.parametrize(("by", "station"), [("PPD", "AUX"), ("PPRS", "AUX"), ("PPMS", "LINAC1")])
def test_only_the_device_at_work_creates_an_adjustment(stage, by, station):
    with pytest.raises(Refused, match="0124"):
        stage.create(by, station=station)


def test_a_move_that_broke_off_is_repeated_from_new_images(stage):
    asked = correction()
    stage.finish("register", asked)
    stage.claim("adjust")
    stage.finish("adjust", state=State.CANCELED, why=Cancellation(codes.EQUIPMENT_FAILURE))
    stage.act("repeat", "adjust")
    assert stage.offered == ["Repeat: acquire"]
    assert stage.step("Repeat: register").item.inputs == (stage.plan.ref,)
    assert asked not in stage.step("Repeat: adjust").item.inputs


def test_what_a_device_stores_is_forwarded_and_open_to_its_room(stage):
    stored = correction()
    stage.give(inputs.Stored("PPRS", stored))
    assert effects.Forward(stage.session.uid, stored) in stage.last
    assert stored.sop_instance_uid in stage.session.objects
