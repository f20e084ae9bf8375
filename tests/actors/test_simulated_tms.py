import shutil
from contextlib import asynccontextmanager
from datetime import datetime

import anyio
import pydicom
import pytest
from anyio import to_thread
from pynetdicom import AE
from pynetdicom.sop_class import UnifiedProcedureStepPull

from actors.simulated import PlannedStep, SimulatedStorage, SimulatedTms
from protocols import new_uid, rt
from protocols.dpdw import Delivery, codes
from protocols.net import DicomError, ListenError, Peer, Refused, Unreachable
from protocols.storage import Missing, fetch, store
from protocols.ups import Cancellation, Performed, Progress, State, UpsClient, Workitem, changes
from tests.support.environment import VENDOR_PLANS, debian_tool, free_port, vendor_file

HOST = "127.0.0.1"
STEPS = [PlannedStep(codes.ACQUIRE_CBCT), PlannedStep(codes.TREAT, "Treat")]


@pytest.fixture
def plan(tmp_path):
    path = tmp_path / "plan.dcm"
    path.write_bytes(rt.phantom_plan(metersets=(100.0, 80.0, 60.0)))
    return path


@asynccontextmanager
async def clinic(tmp_path, **options):
    """A TMS, its Object Storage, and a machine that only receives objects."""
    tms_peer, ost_peer, tdd_peer = (Peer(ae, HOST, free_port()) for ae in ("TMS", "OST", "TDD"))
    async with (
        SimulatedStorage(tdd_peer, tmp_path / "tdd") as tdd,
        SimulatedStorage(ost_peer, tmp_path / "ost", peers=[tms_peer, tdd_peer]) as ost,
        SimulatedTms(
            tms_peer, tmp_path / "tms", peers=[tdd_peer], storage=[ost_peer], **options
        ) as tms,
    ):
        yield tms, ost, tdd


async def instruction_of(item, tms, tdd):
    ref = next(filter(rt.is_instruction, item.inputs))
    await fetch("TDD", tms.peer, [ref], tdd.folder)
    return pydicom.dcmread(tdd.folder.path(ref.sop_instance_uid))


async def cancel(tms, ost, item, plan, spans, percent, *, stored=True):
    """Claim a Treat step, deliver the spans and cancel it, as a machine would."""
    now, transaction, outputs = datetime.now().astimezone(), new_uid(), []
    if spans:
        record = plan.with_name(f"{new_uid()}.dcm")
        record.write_bytes(rt.build_record(spans, plan, fraction=1))
        ref = rt.read_ref(record)
        outputs = [type(ref)(ref.sop_class_uid, ref.sop_instance_uid, retrieve_ae="OST")]
        if stored:
            outputs = [await ost.add(record)]
    update = changes(
        progress=Progress(percent),
        cancellation=Cancellation(codes.EQUIPMENT_FAILURE),
        performed=Performed(codes.station("LINAC1"), codes.TREAT, now, now, tuple(outputs)),
    )
    async with UpsClient("TDD", tms.peer) as ups:
        await ups.change_state(item.uid, State.IN_PROGRESS, transaction)
        await ups.set(item.uid, transaction, update)
        await ups.change_state(item.uid, State.CANCELED, transaction)
    return outputs


def tasks_of(instruction):
    return [
        (
            task.ReferencedBeamNumber,
            task.TreatmentDeliveryType,
            task.get("ContinuationStartMeterset"),
        )
        for task in instruction.BeamTaskSequence
    ]


def query_with_pynetdicom(peer, station):
    query, code = pydicom.Dataset(), pydicom.Dataset()
    code.CodeValue = station
    query.ScheduledStationNameCodeSequence = [code]
    query.ProcedureStepState = "SCHEDULED"
    query.PatientID = ""
    query.ScheduledWorkitemCodeSequence = []
    query.InputInformationSequence = []
    ae = AE("TDD")
    ae.add_requested_context(UnifiedProcedureStepPull)
    association = ae.associate(peer.host, peer.port, ae_title=peer.ae_title)
    try:
        return [one for _, one in association.send_c_find(query, UnifiedProcedureStepPull) if one]
    finally:
        association.release()


async def test_stock_pynetdicom_finds_a_session_and_where_its_inputs_are(tmp_path, plan):
    async with clinic(tmp_path) as (tms, ost, _):
        await tms.schedule(plan, "LINAC1", STEPS)
        await tms.schedule(plan, "LINAC2")
        found = await to_thread.run_sync(query_with_pynetdicom, tms.peer, "LINAC1")
        assert pydicom.dcmread(plan).SOPInstanceUID in ost.folder
    assert [one.ScheduledWorkitemCodeSequence[0].CodeValue for one in found] == ["121707", "121726"]
    assert {one.PatientID for one in found} == {"PHANTOM-001"}
    sources = {
        one.ReferencedSOPSequence[0].ReferencedSOPClassUID: one.DICOMRetrievalSequence[0]
        for one in found[1].InputInformationSequence
    }
    assert sources[pydicom.uid.RTPlanStorage].RetrieveAETitle == "OST"
    assert sources[pydicom.uid.RTBeamsDeliveryInstructionStorage].RetrieveAETitle == "TMS"
    assert plan.exists()


async def test_the_instruction_is_for_the_chosen_fraction_and_group(tmp_path):
    path = vendor_file("pinnacle-three-groups-plan.dcm")
    group = pydicom.dcmread(path, force=True).FractionGroupSequence[1]
    async with clinic(tmp_path) as (tms, _, tdd):
        number = group.FractionGroupNumber
        (item,) = await tms.schedule(path, "LINAC1", fraction=3, fraction_group=number)
        tasks = (await instruction_of(item, tms, tdd)).BeamTaskSequence
    assert [task.ReferencedBeamNumber for task in tasks] == [
        beam.ReferencedBeamNumber for beam in group.ReferencedBeamSequence
    ]
    assert {task.CurrentFractionNumber for task in tasks} == {3}
    assert Delivery.from_parameters(item.parameters).fraction == 3


async def test_a_folder_gives_a_session_for_each_plan_and_nothing_else(tmp_path):
    folder = tmp_path / "plans" / "nested"
    folder.mkdir(parents=True)
    for name in (*VENDOR_PLANS, "ion-record-complete.dcm"):
        shutil.copy(vendor_file(name), folder)
    shutil.copy(vendor_file("ion-plan.dcm"), folder / "same-plan-again")
    (folder / "notes.txt").write_text("not DICOM")
    async with clinic(tmp_path) as (tms, ost, _):
        items = await tms.schedule_folder(folder.parent, "LINAC1")
        assert len(ost.folder.refs()) == len(VENDOR_PLANS)
    assert len({item.treatment_session_uid for item in items}) == len(VENDOR_PLANS)


async def test_alone_it_is_its_own_object_storage(tmp_path, plan):
    async with (
        SimulatedStorage(Peer("TDD", HOST, 0), tmp_path / "tdd") as tdd,
        SimulatedTms(Peer("TMS", HOST, 0), tmp_path / "tms", peers=[tdd.peer]) as tms,
    ):
        (item,) = await tms.schedule(plan, "LINAC1")
        await fetch("TDD", tms.peer, item.inputs, tdd.folder)
    assert [ref.retrieve_ae for ref in item.inputs] == ["TMS", "TMS"]
    assert len(tdd.folder.refs()) == 2


async def test_each_remainder_continues_where_all_earlier_records_end(tmp_path, plan):
    stopped = rt.Termination.MACHINE
    async with clinic(tmp_path) as (tms, ost, tdd):
        _, first = await tms.schedule(plan, "LINAC1", STEPS)
        spans = [rt.Span(1, 0, 100), rt.Span(2, 0, 30, stopped)]
        records = await cancel(tms, ost, first, plan, spans, 54)
        imaging, second = await tms.schedule_remainder(first.uid)
        records += await cancel(tms, ost, second, plan, [rt.Span(2, 30, 70, stopped)], 70)
        _, third = await tms.schedule_remainder(second.uid)
        instruction = await instruction_of(third, tms, tdd)
        with pytest.raises(ValueError, match="awaits its remainder"):
            await tms.schedule_remainder(first.uid)
    assert imaging.code == codes.ACQUIRE_CBCT
    assert second.treatment_session_uid != first.treatment_session_uid
    assert Delivery.from_parameters(third.parameters).continuation
    assert list(filter(rt.is_record, third.inputs)) == records
    assert tasks_of(instruction) == [(2, "CONTINUATION", 70), (3, "TREATMENT", None)]
    assert [beam.ReferencedBeamNumber for beam in instruction.OmittedBeamTaskSequence] == [1]


async def test_a_step_cancelled_before_radiation_is_scheduled_whole_again(tmp_path, plan):
    async with clinic(tmp_path) as (tms, ost, tdd):
        (first,) = await tms.schedule(plan, "LINAC1")
        await cancel(tms, ost, first, plan, [], 0)
        (again,) = await tms.schedule_remainder(first.uid)
        instruction = await instruction_of(again, tms, tdd)
    assert not Delivery.from_parameters(again.parameters).continuation
    assert tasks_of(instruction) == [(beam, "TREATMENT", None) for beam in (1, 2, 3)]


@pytest.mark.parametrize(
    ("spans", "stored", "error"),
    [
        ([], True, rt.NoContinuation),
        ([rt.Span(1, 0, 40, rt.Termination.UNKNOWN)], True, rt.NoContinuation),
        ([rt.Span(1, 0, 40, rt.Termination.MACHINE)], False, Missing),
    ],
    ids=["progress without a record", "unknown end", "record not stored"],
)
async def test_no_remainder_is_scheduled_in_doubt(tmp_path, plan, spans, stored, error):
    async with clinic(tmp_path) as (tms, ost, _):
        (item,) = await tms.schedule(plan, "LINAC1")
        await cancel(tms, ost, item, plan, spans, 17, stored=stored)
        with pytest.raises(error):
            await tms.schedule_remainder(item.uid)
        assert [one.uid for one in tms.items] == [one.uid for one in tms.unfinished] == [item.uid]


async def test_it_can_refuse_new_steps(tmp_path, plan):
    async with clinic(tmp_path, accept_create=False) as (tms, _, _):
        (item,) = await tms.schedule(plan, "LINAC1")
        async with UpsClient("TSM", tms.peer) as ups:
            with pytest.raises(Refused):
                await ups.create(Workitem(new_uid(), item.attributes))
        assert len(tms.items) == 1


async def test_it_goes_down_and_comes_back_with_its_claims(tmp_path, plan):
    async with clinic(tmp_path) as (tms, _, _), UpsClient("TSM", tms.peer) as ups:
        (item,) = await tms.schedule(plan, "LINAC1")
        await ups.change_state(item.uid, State.IN_PROGRESS, "2.25.1")
        await tms.go_down()
        with pytest.raises(Unreachable):
            await ups.get(item.uid)
        await tms.come_back()
        await ups.set(item.uid, "2.25.1", changes(progress=Progress(50)))
        assert tms.items[0].progress.percent == 50


async def test_a_slow_tms_answers_late(tmp_path):
    async with clinic(tmp_path) as (tms, _, _), UpsClient("TSM", tms.peer) as ups:
        tms.delay_s = 0.2
        asked = anyio.current_time()
        assert await ups.find(station="LINAC1") == []
        assert anyio.current_time() - asked >= 0.19


async def test_nothing_is_scheduled_while_the_storage_is_down(tmp_path, plan):
    async with clinic(tmp_path) as (tms, ost, _):
        await ost.go_down()
        with pytest.raises(Unreachable):
            await tms.schedule(plan, "LINAC1")
        assert tms.items == ()


async def test_a_taken_port_is_a_listen_error(tmp_path):
    async with SimulatedStorage(Peer("OST", HOST, 0), tmp_path / "ost") as ost:
        with pytest.raises(ListenError, match=str(ost.peer.port)):
            async with SimulatedTms(ost.peer, tmp_path / "tms"):
                pass


async def test_dcmtk_stores_to_the_storage_and_moves_from_it(tmp_path):
    record = vendor_file("ion-record-complete.dcm")
    dataset = pydicom.dcmread(record)
    async with clinic(tmp_path) as (_, ost, tdd):
        address = ["-aec", "OST", HOST, str(ost.peer.port)]
        await anyio.run_process([debian_tool("storescu", "dcmtk"), "-R", *address, record])
        keys = ["-k", "0008,0052=STUDY", "-k", f"0020,000D={dataset.StudyInstanceUID}"]
        await anyio.run_process(
            [debian_tool("movescu", "dcmtk"), "-S", "-aem", "TDD", *keys, *address]
        )
        assert dataset.SOPInstanceUID in tdd.folder


async def test_the_storage_takes_a_private_class_only_if_told(tmp_path, plan):
    dataset = pydicom.dcmread(plan)
    dataset.SOPClassUID = dataset.file_meta.MediaStorageSOPClassUID = "2.25.4711"
    dataset.save_as(plan)
    async with (
        SimulatedStorage(Peer("A", HOST, 0), tmp_path / "a") as plain,
        SimulatedStorage(
            Peer("B", HOST, 0), tmp_path / "b", private_sop_classes=["2.25.4711"]
        ) as b,
    ):
        await store("TDD", b.peer, [plan])
        with pytest.raises(DicomError):
            await store("TDD", plain.peer, [plan])
    assert (dataset.SOPInstanceUID in plain.folder, dataset.SOPInstanceUID in b.folder) == (
        False,
        True,
    )
