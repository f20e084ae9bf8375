"""The SCU, against verifiers written on stock pynetdicom."""

import threading
from contextlib import contextmanager

import pytest
from pydicom.tag import Tag
from pynetdicom import AE, evt
from pynetdicom.pdu import P_DATA_TF
from pynetdicom.sop_class import RTIonMachineVerification

from protocols import InstanceRef
from protocols.net import NoAnswer, NotSupported, Peer
from protocols.verification import MachineParameters, Selector, Verdict, VerificationClient
from tests.protocols.verification.plans import carbon_plan, item, ref_of, saved


@contextmanager
def stock_verifier(events, result):
    """Answers an N-ACTION, then sends `events`. None among them aborts the association."""
    seen, due, threads = [], [], []

    def report(association, uid):
        for event in events:
            if event is None:
                association.abort()
                return
            type_id, status = event
            information = item(TreatmentVerificationStatus=status) if status else None
            association.send_n_event_report(information, type_id, RTIonMachineVerification, uid)

    def on_action(event):
        seen.append(("action", event.action_type))
        arguments = event.assoc, event.request.RequestedSOPInstanceUID
        due.append(threading.Thread(target=report, args=arguments))
        return 0, None

    def on_sent(event):
        if due and isinstance(event.pdu, P_DATA_TF):
            threads.append(due.pop())
            threads[-1].start()

    def on_get(event):
        for thread in threads:
            thread.join()
        return 0, result

    ae = AE("MPV")
    ae.add_supported_context(RTIonMachineVerification)
    handlers = [
        (evt.EVT_N_CREATE, lambda e: seen.append(("create", e.attribute_list)) or (0, None)),
        (evt.EVT_N_SET, lambda e: seen.append(("set", e.modification_list)) or (0, None)),
        (evt.EVT_N_ACTION, on_action),
        (evt.EVT_PDU_SENT, on_sent),
        (evt.EVT_N_GET, on_get),
        (evt.EVT_N_DELETE, lambda e: seen.append(("delete", None)) or 0),
    ]
    server = ae.start_server(("127.0.0.1", 0), block=False, evt_handlers=handlers)
    try:
        yield Peer("MPV", *server.server_address), seen
    finally:
        ae.shutdown()
        for thread in threads:
            thread.join()


@pytest.fixture
def verify(tmp_path):
    plan = carbon_plan()
    machine = MachineParameters.from_plan(saved(tmp_path, plan), 1)

    async def verify(peer, timeout_s=None):
        async with VerificationClient("TDD", peer, ref_of(plan), "PHANTOM", 1) as client:
            return await client.verify(machine, timeout_s)

    return verify


async def test_the_requests_are_those_of_the_standard(verify):
    passed = item(TreatmentVerificationStatus="VERIFIED")
    with stock_verifier([(1, None), (2, "VERIFIED")], passed) as (peer, seen):
        assert (await verify(peer)).verdict is Verdict.VERIFIED
    assert [name for name, _ in seen] == ["create", "set", "action", "delete"]
    created, sent, action, _ = (content for _, content in seen)
    assert (created.PatientID, created.ReferencedFractionGroupNumber, action) == ("PHANTOM", 1, 1)
    assert (
        created.GeneralMachineVerificationSequence == created.IonMachineVerificationSequence == []
    )
    (general,), (ion,) = (
        sent.GeneralMachineVerificationSequence,
        sent.IonMachineVerificationSequence,
    )
    (point,) = ion.IonControlPointVerificationSequence
    assert (general.ReferencedBeamNumber, general.NumberOfControlPoints) == (1, 1)
    assert (general.NumberOfCompensators, general.RecordedBlockSequence) == (1, [])
    assert (ion.RecordedSnoutSequence[0].SnoutID, ion.RadiationMassNumber) == ("S1", 12)
    assert (point.ReferencedControlPointIndex, point.GantryAngle) == (0, 90)
    assert point.RangeShifterSettingsSequence[0].RangeShifterSetting == "IN"
    assert "BeamLimitingDevicePositionSequence" not in point


async def test_another_vendors_selectors_are_read(verify):
    failed = [
        item(
            SelectorAttribute=Tag("ScanMode"),
            SelectorValueNumber=1,
            SelectorSequencePointer=Tag("IonMachineVerificationSequence"),
            SelectorSequencePointerItems=1,
        ),
        item(SelectorAttribute=Tag(0x3249, 0x0010)),
    ]
    result = item(TreatmentVerificationStatus="NOT_VERIFIED", FailedAttributesSequence=failed)
    with stock_verifier([(2, "NOT_VERIFIED")], result) as (peer, _):
        assert (await verify(peer)).failed == (
            Selector("ScanMode", 1, (("IonMachineVerificationSequence", 1),)),
            Selector("(3249,0010)"),
        )


@pytest.mark.parametrize(
    ("reported", "held"),
    [("NOT_VERIFIED", "VERIFIED"), ("VERIFIED", "NOT_VERIFIED"), ("FINE", "FINE"), (None, "")],
)
async def test_a_doubtful_verdict_does_not_permit_treatment(verify, reported, held):
    with stock_verifier([(2, reported)], item(TreatmentVerificationStatus=held)) as (peer, _):
        assert not (await verify(peer)).may_treat


@pytest.mark.parametrize(
    ("events", "timeout_s", "cause"),
    [([(1, None)], 0.2, "in time"), ([(1, None), None], None, "association ended")],
)
async def test_no_done_event_is_an_error_whatever_a_get_would_say(verify, events, timeout_s, cause):
    passed = item(TreatmentVerificationStatus="VERIFIED")
    with stock_verifier(events, passed) as (peer, seen), pytest.raises(NoAnswer, match=cause):
        await verify(peer, timeout_s)
    assert seen[-1][0] == "delete"


def test_only_plans_can_be_verified():
    with pytest.raises(NotSupported, match="only an RT Plan"):
        VerificationClient("TDD", Peer("MPV", "127.0.0.1", 1), InstanceRef("1.2", "1.3"), "P")
