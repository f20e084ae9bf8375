"""`tsm serve` among peers that share no code with it."""

import subprocess
import threading

import pydicom
import pytest
from pydicom import uid
from pynetdicom.dsutils import encode

from tests.support import stock
from tests.support import stock_data as data
from tests.support.environment import debian_tool, vendor_file
from tests.support.service_process import Declined
from tests.tsm.service.site import MONITORED, POSITIONING, Booking


def vendors(name):
    return pydicom.dcmread(vendor_file(f"{name}.dcm"), force=True)


def test_a_monitored_delivery_with_one_beam_on_too_early_and_one_too_late(build):
    site = build(afresh=True).start(beam_relay_ms=1500)
    tms, tdd, ppms = site.tms, site.tdd, site.ppms
    booking = site.book()
    monitor, treat = booking.uids
    assert [s["patient"]["id"] for s in site.tsm.get("rooms/LINAC1/worklist")] == ["PHANTOM-1"]

    session = site.tsm.open()
    assert [tms.state(step) for step in booking.uids] == ["IN PROGRESS"] * 2
    for device in (tdd, ppms):
        device.expect(1, session.uid, ProcedureStepState="IN PROGRESS")
        assert device.get(session.uid).PatientID == "PHANTOM-1"
    assert [(s.SOPInstanceUID, s.InputReadinessState) for s in tdd.find()] == [
        (treat, "INCOMPLETE")
    ]
    assert (tdd.change(treat, "IN PROGRESS"), tdd.comment[:9]) == (0x0110, "Not READY")
    assert tdd.change(monitor, "IN PROGRESS") == 0x0124
    assert ppms.take() == monitor
    assert tdd.take() == treat
    assert list(tdd.inputs(treat).values()) == [booking.plan, booking.instruction]

    assert tdd.beam(treat, 1, "ACTIVATED") == 0
    assert (tdd.beam(treat, 1, "ON"), tdd.comment) == (0x0110, "Monitor PPMS is not ready")
    assert ppms.say(monitor, "READY") == 0
    tdd.expect(3, monitor, MONITOR_STATE="READY")

    refused = threading.Event()
    ppms.on_event = lambda event: refused.wait(stock.PATIENCE_S) and None
    answer = tdd.beam(treat, 1, "ON")
    refused.set()
    assert (answer, tdd.comment) == (0x0110, "Monitor PPMS did not acknowledge in time")
    ppms.expect(3, treat, BEAM_STATE="OFF")
    assert ppms.heard("BEAM_STATE") == ["ACTIVATED", "ON", "OFF"]

    for beam, percent in ((1, 67), (2, 100)):
        site.switch_on(booking, beam)
        assert tdd.set(treat, data.progress(percent, beam)) == 0
        assert [tdd.beam(treat, beam, state) for state in ("OFF", "DEACTIVATED")] == [0, 0]
        tms.wait(lambda beam=beam: data.signals_in(tms.steps[treat]).get("2018004") == beam)
    assert ppms.heard("BEAM_STATE")[3:] == ["ACTIVATED", "ON", "OFF", "DEACTIVATED"] * 2
    record = site.complete(booking)

    assert tms.ending(monitor).state == "COMPLETED"
    assert tms.ending(treat)[:3] == ("COMPLETED", 100, [record])
    closing = [request.kind for request in tms.requests if request.kind in ("result", "finish")]
    assert closing == ["result", "result", "finish", "finish"]
    tdd.expect(1, session.uid, ProcedureStepState="COMPLETED")
    view = site.reported()
    assert {beam.number: beam.delivered for beam in view.session.beams} == data.METERSETS
    assert not view.session.needs_review

    assert site.tsm.logged("budget missed", room="LINAC1", session=session.uid, step=treat)
    assert "budget missed" in [entry.action for entry in site.tsm.report().audit]
    metrics = site.tsm.outside_api("/metrics").text
    assert view.relay.missed >= 1
    assert f'tsm_beam_relay_budget_missed_total{{room="LINAC1"}} {view.relay.missed}.0' in metrics
    assert site.tsm.terminate() == 0


def test_a_monitor_may_report_ready_before_it_acknowledges_the_activation(site):
    booking = site.begin()
    site.ppms.on_event = lambda event: site.ppms.say(booking.monitor, "READY")
    assert site.tdd.beam(booking.treat, 1, "ACTIVATED") == 0
    assert site.tdd.beam(booking.treat, 1, "ON") == 0


def test_a_monitor_that_refuses_the_beam_on_has_it_refused_and_hears_off(site):
    booking = site.begin()
    site.make_ready(booking)
    site.ppms.on_event = lambda event: 0x0110
    assert site.tdd.beam(booking.treat, 1, "ON") == 0x0110
    site.ppms.expect(3, booking.treat, BEAM_STATE="OFF")
    assert site.tdd.beam(booking.treat, 1, "OFF") == 0


def test_beam_states_may_come_by_n_set_and_a_stale_ready_counts_for_nothing(site):
    booking = site.begin()

    def switch(beam, state):
        return site.tdd.set(booking.treat, data.progress(10, beam, BEAM_STATE=state))

    assert [switch(1, "ACTIVATED"), switch(1, "DEACTIVATED"), switch(2, "ACTIVATED")] == [0, 0, 0]
    stale = data.progress(beam=2, MONITOR_STATE="READY", ACTIVATION=1)
    assert site.ppms.set(booking.monitor, stale) == 0
    assert switch(2, "ON") == 0x0110
    assert site.ppms.say(booking.monitor, "READY") == 0
    assert [switch(2, "ON"), switch(2, "OFF")] == [0, 0]
    assert site.ppms.heard("BEAM_STATE") == ["ACTIVATED", "DEACTIVATED", "ACTIVATED", "ON", "OFF"]


def test_a_real_tmss_sparse_step_is_treated(build):
    step = vendors("worklist-response")
    site = build({}, {"FX1": {"TDD": "tdd"}}, tms_title="IMS_IHERO_TMS1")
    del site.config["rooms"][0]
    site.start()
    plan_input, instruction_input = step.InputInformationSequence

    def serve_as(instance, reference):
        instance.SOPInstanceUID = data.uids_in([reference])[0]
        instance.StudyInstanceUID = reference.StudyInstanceUID
        instance.SeriesInstanceUID = reference.SeriesInstanceUID
        site.tms.add(instance)

    ion = vendors("ion-plan")
    ion.update(data.patient_of(step) | {"RTPlanLabel": "TargetNameRxSite"})
    ion.FractionGroupSequence[0].NumberOfFractionsPlanned = 2
    serve_as(ion, plan_input)
    serve_as(data.instruction(ion), instruction_input)
    treat = site.tms.schedule(step)

    site.tsm.open(step.PatientID, "FX1")
    assert site.tdd.take() == treat
    assert set(site.tdd.inputs(treat)) == {ion.SOPClassUID, uid.RTBeamsDeliveryInstructionStorage}
    record = vendors("ion-record-complete")
    record.update(data.patient_of(ion) | {"ReferencedRTPlanSequence": [data.naming(ion)]})
    site.tdd.finish(treat, [site.tdd.output(record)])
    assert site.tms.ending(treat)[:3] == ("COMPLETED", 100, [record.SOPInstanceUID])
    assert site.reported("FX1").session.notices == ()


def interrupt_the_real_fraction(site, fraction):
    """Stop the vendor's proton beam where its record of fraction 4 does, and re-acquire."""
    plan, instruction = vendors("ion-plan"), vendors("ion-instruction")
    instruction.BeamTaskSequence[0].CurrentFractionNumber = fraction
    inputs = [site.ost.add(plan), site.tms.add(instruction)]
    steps = (data.MONITOR, inputs[:1]), (data.TREAT, inputs)
    uids = [site.tms.schedule(data.workitem(code, "LINAC1", plan, refs)) for code, refs in steps]
    booking = Booking(plan, instruction, uids)
    site.tsm.open(plan.PatientID)
    assert [site.ppms.take(), site.tdd.take()] == uids
    site.switch_on(booking)
    assert site.ppms.say(booking.monitor, "OUT_OF_TOLERANCE") == 0
    site.tdd.expect(3, booking.monitor, MONITOR_STATE="OUT_OF_TOLERANCE")
    assert site.tdd.beam(booking.treat, 1, "OFF") == 0
    site.tsm.decide("resolve", resolution="reacquire")
    site.tdd.expect(3, RESOLUTION="REACQUIRE")
    site.tdd.expect(2, booking.treat)
    record = vendors("ion-record-interrupted")
    site.tdd.finish(booking.treat, [site.tdd.output(record)], 46, "The patient moved")
    return booking, record


def test_a_real_interrupted_record_gives_the_real_continuation(build):
    site = build(MONITORED | POSITIONING).start()
    booking, first = interrupt_the_real_fraction(site, fraction=4)
    plan = booking.plan

    image = data.instance(uid.CTImageStorage, plan, Modality="CT")
    site.ppas.finish(site.ppas.take(), [site.ppas.output(image)])
    registering = site.pprs.take()
    assert site.pprs.inputs(registering)[uid.CTImageStorage] == image
    correction = site.pprs.output(data.registration(plan, x_mm=3), "TSM")
    assert site.pprs.create(data.workitem(data.ADJUST, "LINAC1", plan, [correction])) == 0
    site.pprs.finish(registering, [correction])
    adjusting = site.ppd.take()
    assert uid.SpatialRegistrationStorage in site.ppd.inputs(adjusting)
    site.ppd.finish(adjusting, [site.ppd.output(data.registration(plan, x_mm=3))])

    continuation = site.tdd.take()
    inputs = site.tdd.inputs(continuation)
    (task,) = inputs[uid.RTBeamsDeliveryInstructionStorage].BeamTaskSequence
    assert (task.ReferencedBeamNumber, task.CurrentFractionNumber) == (1, 4)
    assert task.TreatmentDeliveryType == "CONTINUATION"
    assert task.ContinuationStartMeterset == pytest.approx(4294.66, abs=0.005)
    assert task.ContinuationEndMeterset == pytest.approx(9335.68, abs=0.005)
    assert inputs[first.SOPClassUID].SOPInstanceUID == first.SOPInstanceUID

    site.switch_on(Booking(plan, None, [booking.monitor, continuation]))
    second = vendors("ion-record-interrupted")
    second.SOPInstanceUID = uid.generate_uid()
    beam = second.TreatmentSessionIonBeamSequence[0]
    beam.update({"TreatmentTerminationStatus": "NORMAL", "DeliveredPrimaryMeterset": 5041.02})
    beam.TreatmentDeliveryType = "CONTINUATION"
    beam.IonControlPointDeliverySequence = [
        data.dataset(DeliveredMeterset=meterset) for meterset in (4294.66, 9335.68)
    ]
    site.tdd.finish(continuation, [site.tdd.output(second)])
    site.ppms.expect(2, booking.monitor)
    site.ppms.finish(booking.monitor)

    assert not site.reported().session.needs_review
    records = [first.SOPInstanceUID, second.SOPInstanceUID]
    assert site.tms.ending(booking.treat)[:3] == ("COMPLETED", 100, records)
    assert continuation not in site.tms.steps
    assert [site.tms.state(step) for step in site.tms.steps] == ["COMPLETED"] * 5
    assert set(data.uids_in([correction])) <= set(site.ost.objects)


def test_a_real_record_of_another_fraction_gives_no_continuation(site):
    booking, record = interrupt_the_real_fraction(site, fraction=1)
    view = site.tsm.wait_for(lambda view: view.session.interruption.message)
    assert "fraction" in view.session.interruption.message
    assert len(view.session.steps) == 2
    site.tsm.decide("resolve", resolution="terminate")
    site.ppms.expect(2, booking.monitor)
    site.ppms.finish(booking.monitor)
    ending = site.tms.ending(booking.treat)
    assert (ending.state, ending.outputs) == ("CANCELED", [record.SOPInstanceUID])
    assert ending.percent > 0
    assert site.reported().session.needs_review


@pytest.mark.parametrize("status", [0xC301, 0xC302])
def test_a_rivals_claim_is_left_alone_and_what_we_hold_is_cancelled(site, status):
    booking = site.book()
    site.tms.fail_once("claim", status, booking.treat)
    with pytest.raises(Declined, match=r"409 .*another system has claimed RT Treatment"):
        site.tsm.open()
    assert site.tms.ending(booking.monitor)[:2] == ("CANCELED", 0)
    site.reported()
    assert [r.kind for r in site.tms.requests if r.uid == booking.treat] == ["claim"]
    assert [event.type for event in site.tdd.events if event.type != 4] == []


def test_the_actuals_of_machine_and_couch_are_merged(build):
    site = build({"TDD": "tdd", "PPD": "ppd-master", "PPRS": "pprs"}).start()

    def ask():
        return site.pprs.association.send_n_get([], stock.ACTUALS, stock.ACTUALS_INSTANCE)

    assert ask()[0].Status == 0x0110
    site.tdd.actuals = data.dataset(GantryAngle=90, PatientSupportAngle=1)
    site.ppd.actuals = data.dataset(PatientSupportAngle=2, TableTopVerticalPosition=-80)
    actuals = ask()[1]
    assert [actuals.GantryAngle, actuals.PatientSupportAngle] == [90, 2]
    assert actuals.TableTopVerticalPosition == -80


def test_a_private_class_is_forwarded_byte_for_byte_to_its_own_archive(build):
    site = build({"TDD": "tdd"})
    site.config["dicom"]["private_sop_classes"] = [stock.PRIVATE]
    site.config["storage"].append(site.entries["TMS"] | {"sop_classes": [stock.PRIVATE]})
    site.start()
    private = data.instance(stock.PRIVATE, data.plan())
    block = private.private_block(0x3241, "PHANTOM VENDOR", create=True)
    block.add_new(0x01, "SQ", [data.dataset(CodeValue="1")])
    block.add_new(0x02, "OB", bytes(range(256)) * 300)
    image = data.instance(uid.CTImageStorage, data.plan())
    for instance, archive in ((private, site.tms), (image, site.ost)):
        site.tdd.output(instance, "TSM")
        archive.wait(lambda archive=archive: archive.objects)
        assert archive.received_bytes == {instance.SOPInstanceUID: encode(instance, True, True)}


def test_dcmtk_echoes_stores_and_moves(plain, tmp_path):
    booking = plain.begin()
    plain.tdd.stop()

    def run(tool, *arguments):
        command = [debian_tool(tool, "dcmtk"), "-aet", "TDD", "-aec", "TSM", stock.HOST]
        subprocess.run(
            [*command, *map(str, (plain.ports["TSM"], *arguments))],
            check=True,
            timeout=stock.PATIENCE_S,
        )

    run("echoscu")
    record = data.record(booking.plan)
    record.save_as(tmp_path / "record.dcm", enforce_file_format=True)
    run("storescu", tmp_path / "record.dcm")
    assert plain.ost.wait(lambda: plain.ost.objects.get(record.SOPInstanceUID)) == record

    moved, wanted = tmp_path / "moved", booking.instruction
    moved.mkdir()
    keys = [
        f"{level}InstanceUID={wanted.get(f'{level}InstanceUID')}" for level in ("Study", "Series")
    ]
    keys += ["QueryRetrieveLevel=SERIES", "SOPInstanceUID="]
    options = ["-S", "--port", plain.ports["TDD"], "-od", moved]
    run("movescu", *options, *(part for key in keys for part in ("-k", key)))
    assert [pydicom.dcmread(path) for path in moved.iterdir()] == [wanted]
