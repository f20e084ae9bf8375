"""Our SCPs, as stock pynetdicom and DCMTK see them."""

import errno
import os
import threading
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
from anyio import to_thread
from pydicom import dcmread
from pydicom.config import disable_value_validation
from pydicom.uid import CTImageStorage, ImplicitVRLittleEndian, RTPlanStorage
from pynetdicom import AE, evt
from pynetdicom.sop_class import PatientRootQueryRetrieveInformationModelFind as PATIENT_FIND
from pynetdicom.sop_class import PatientRootQueryRetrieveInformationModelMove as PATIENT_MOVE
from pynetdicom.sop_class import StudyRootQueryRetrieveInformationModelFind as STUDY_FIND
from pynetdicom.sop_class import StudyRootQueryRetrieveInformationModelMove as STUDY_MOVE

from protocols.net import Caller, Command, Peer, Refused, Request
from protocols.storage import STORAGE_CLASSES, RetrieveProvider, StoreProvider
from protocols.storage._text import encode_text
from tests.protocols.net.peers import keep_answers_from_reactor
from tests.protocols.storage.objects import (
    CLOSE_SEQUENCE,
    OPEN_SEQUENCE,
    bare,
    data_set_bytes,
    dcmtk,
    identifier,
    image,
    implicit,
    part10,
    ref_of,
    saved,
)
from tests.support.environment import free_port, vendor_file

CALLER = Caller("SCU", "127.0.0.1")
COMPOSITE = "1.2.840.10008.5.1.4.1.1."
IHE_RO_CLASSES = [
    *(COMPOSITE + end for end in ("2", "4", "128", "66.1", "66.3", "88.33", "88.67")),
    *(f"{COMPOSITE}481.{number}" for number in range(1, 10)),
    *(f"1.2.840.10008.5.1.4.34.{number}" for number in (1, 7, 10)),
]


async def as_stock_scu(peer, sop_classes, work):
    def run():
        ae = AE("SCU")
        for sop_class in sop_classes:
            ae.add_requested_context(sop_class)
        association = ae.associate(peer.host, peer.port, ae_title=peer.ae_title)
        keep_answers_from_reactor(association)
        try:
            return work(association)
        finally:
            association.release()

    return await to_thread.run_sync(run)


async def stock_store(peer, *datasets):
    for ds in datasets:
        part10(ds, ImplicitVRLittleEndian)
    classes = {ds.SOPClassUID for ds in datasets}
    return await as_stock_scu(peer, classes, lambda a: [a.send_c_store(d).Status for d in datasets])


async def stock_find(peer, query, model=STUDY_FIND):
    answers = await as_stock_scu(peer, [model], lambda a: list(a.send_c_find(query, model)))
    return [status.Status for status, _ in answers], [ds for _, ds in answers[:-1]]


async def stock_move(peer, query, to="DEVICE", model=STUDY_MOVE):
    return await as_stock_scu(peer, [model], lambda a: list(a.send_c_move(query, to, model)))


def counts(status):
    kinds = ("Remaining", "Completed", "Failed", "Warning")
    return status.Status, *(status.get(f"NumberOf{kind}Suboperations") for kind in kinds)


def uids_in(archive):
    return sorted(ref.sop_instance_uid for ref in archive.folder.refs())


@contextmanager
def stock_receiver(archive, on_store, syntaxes=None):
    ae = AE("STOCK")
    ae.add_supported_context(CTImageStorage, syntaxes)
    server = ae.start_server(
        ("127.0.0.1", 0), block=False, evt_handlers=[(evt.EVT_C_STORE, on_store)]
    )
    archive.known["STOCK"] = Peer("STOCK", *server.server_address)
    try:
        yield
    finally:
        ae.shutdown()


@pytest.fixture
async def filled(archive):
    """Two patients, three studies, four series and five objects, each UID naming its parents."""
    for uid, attributes in {
        "1.1.1": {"StudyDate": "20260105", "StudyTime": "103015.5", "InstanceNumber": "01"},
        "1.1.2": {"StudyDate": "20260105", "StudyTime": "103015.5", "InstanceNumber": "2"},
        "1.2.1": {
            "StudyDate": "20260105",
            "StudyTime": "103015.5",
            "Modality": "RTPLAN",
            "SOPClassUID": RTPlanStorage,
        },
        "2.1.1": {"StudyDate": "20260210", "StudyTime": "0900"},
        "3.1.1": {"PatientID": "P2", "PatientName": "PHANTOM^HEAD^^^"},
    }.items():
        ds = image(
            SOPInstanceUID=uid, SeriesInstanceUID=uid[:3], StudyInstanceUID=uid[0], **attributes
        )
        await archive.folder.add_bytes(part10(ds))
    return archive


async def test_every_class_of_the_ihe_ro_archive_is_stored_found_and_moved(archive, device):
    objects = [image(SOPClassUID=sop_class) for sop_class in IHE_RO_CLASSES]
    assert await stock_store(archive.peer, *objects) == [0] * len(objects)
    _, found = await stock_find(archive.peer, identifier("IMAGE", SOPClassUID=""))
    assert sorted(ds.SOPClassUID for ds in found) == sorted(IHE_RO_CLASSES)
    await stock_move(archive.peer, identifier("STUDY", StudyInstanceUID="1.2.1"))
    assert set(device.folder.refs()) == set(map(ref_of, objects))


async def test_a_private_class_is_stored_only_where_it_is_configured(archive, start_archive):
    private = "1.2.246.352.70.1.70"
    vendors = await start_archive("VENDORS", sop_classes=STORAGE_CLASSES | {private})
    assert await stock_store(vendors.peer, image(SOPClassUID=private)) == [0]
    rejected = await as_stock_scu(
        archive.peer, [private, CTImageStorage], lambda a: a.rejected_contexts
    )
    assert [context.abstract_syntax for context in rejected] == [private]


async def test_admit_runs_before_the_object_is_kept_and_stored_after(start_archive):
    seen = []

    async def admit(caller, ref, patient_id):
        seen.append(("admit", caller.ae_title, ref.sop_instance_uid in archive.folder))
        if patient_id != "P1":
            raise Refused(0x0124, "Not this room's patient")

    async def stored(caller, ref):
        seen.append(("stored", caller.ae_title, ref.sop_instance_uid in archive.folder))

    archive, welcome = await start_archive("TSM", admit=admit, stored=stored), image()
    assert await stock_store(archive.peer, welcome, image(PatientID="P2")) == [0, 0x0124]
    assert seen == [("admit", "SCU", False), ("stored", "SCU", True), ("admit", "SCU", False)]
    assert uids_in(archive) == [welcome.SOPInstanceUID]


@pytest.mark.parametrize(
    ("context", "sop_class", "uid"),
    [
        (CTImageStorage, CTImageStorage, "1.3"),
        (RTPlanStorage, RTPlanStorage, "1.2"),
        (RTPlanStorage, CTImageStorage, "1.2"),
    ],
)
async def test_a_command_that_names_another_object_is_refused(folder, context, sop_class, uid):
    request = Request(
        command=Command.C_STORE,
        caller=CALLER,
        abstract_syntax=context,
        sop_class_uid=sop_class,
        sop_instance_uid=uid,
        file=saved(folder.spool, image(SOPInstanceUID="1.2")),
    )
    with pytest.raises(Refused, match="A900"):
        await StoreProvider(folder).handle(request)
    assert folder.refs() == ()


async def test_a_full_disk_is_answered_a700_and_the_store_can_be_repeated(archive, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    ds = image()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert await stock_store(archive.peer, ds) == [0xA700]
    assert uids_in(archive) == list(archive.folder.spool.iterdir()) == []
    assert await stock_store(archive.peer, ds, ds) == [0, 0]


@pytest.mark.parametrize(
    ("level", "keys", "expected"),
    [
        ("STUDY", {}, "1 2 3"),
        ("STUDY", {"PatientID": "P2"}, "3"),
        ("STUDY", {"PatientID": "p2"}, ""),
        ("STUDY", {"PatientID": "P[12]"}, ""),
        ("STUDY", {"PatientName": "Phantom^Head"}, "3"),
        ("STUDY", {"PatientName": "phantom^w?t*"}, "1 2"),
        ("STUDY", {"PatientName": "Phantom^Water^*"}, "1 2"),
        ("STUDY", {"StudyDate": "20260105"}, "1"),
        ("STUDY", {"StudyDate": "20260106-"}, "2"),
        ("STUDY", {"StudyDate": "-20260210"}, "1 2"),
        ("STUDY", {"StudyTime": "0901-1030"}, "1"),
        ("STUDY", {"ModalitiesInStudy": ["MR", "RTPLAN"]}, "1"),
        ("STUDY", {"StudyInstanceUID": ["3", "1", "9"]}, "1 3"),
        ("SERIES", {"StudyInstanceUID": "1"}, "1.1 1.2"),
        ("SERIES", {"Modality": "RTPLAN"}, "1.2"),
        ("IMAGE", {"StudyInstanceUID": "1", "SeriesInstanceUID": "1.1"}, "1.1.1 1.1.2"),
        ("IMAGE", {"InstanceNumber": "1"}, "1.1.1"),
        ("IMAGE", {"SOPInstanceUID": "2.1.1", "StudyInstanceUID": "1"}, ""),
    ],
)
async def test_find_matches(filled, level, keys, expected):
    statuses, found = await stock_find(filled.peer, identifier(level, **keys))
    key = {"STUDY": "Study", "SERIES": "Series", "IMAGE": "SOP"}[level] + "InstanceUID"
    assert [ds[key].value for ds in found] == expected.split()
    assert statuses == [0xFF00] * len(found) + [0]


async def test_find_returns_the_keys_asked_for_with_counts_over_the_whole_entity(filled):
    query = identifier(
        "PATIENT",
        PatientID="P1",
        PatientSex="",
        NumberOfPatientRelatedStudies="",
        NumberOfPatientRelatedInstances="",
    )
    _, (patient,) = await stock_find(filled.peer, query, PATIENT_FIND)
    assert {element.keyword: element.value for element in patient} == {
        "QueryRetrieveLevel": "PATIENT",
        "RetrieveAETitle": "OST",
        "PatientID": "P1",
        "PatientSex": "",
        "NumberOfPatientRelatedStudies": 2,
        "NumberOfPatientRelatedInstances": 4,
    }


async def test_find_warns_of_keys_that_it_ignores(filled):
    query = identifier("STUDY", PatientID="P2", PatientWeight="70", ReferencedStudySequence=[])
    assert (await stock_find(filled.peer, query))[0] == [0xFF01, 0]


@pytest.mark.parametrize("level", ["PATIENT", "FRAME", ""])
async def test_a_level_outside_the_model_is_refused(filled, level):
    assert (await stock_find(filled.peer, identifier(level, PatientID="P1")))[0] == [0xA900]


@pytest.mark.parametrize(
    ("character_set", "name"),
    [
        (None, "Fantôme^Eau"),
        ("ISO_IR 192", "Фантом^Вода"),
        (["", "ISO 2022 IR 87"], "Phantom^Mizu=模型^水"),
    ],
)
async def test_names_are_found_in_any_character_set_and_the_reply_declares_its_own(
    archive, character_set, name
):
    ds = image(SpecificCharacterSet=character_set, PatientName=name)
    await archive.folder.add_bytes(part10(ds))
    query = identifier("STUDY", SpecificCharacterSet="ISO_IR 192", PatientName=name)
    _, (found,) = await stock_find(archive.peer, query)
    assert (found.SpecificCharacterSet, found.PatientName) == ("ISO_IR 192", name)


async def test_invalid_and_absent_values_are_returned_as_they_are(archive):
    with disable_value_validation():
        await archive.folder.add_bytes(part10(image(PatientBirthDate="UNKNOWN", PatientSex="ANON")))
        query = identifier("IMAGE", PatientBirthDate="", PatientSex="", InstanceNumber="")
        _, (ds,) = await stock_find(archive.peer, query)
        assert (ds.PatientBirthDate, ds.PatientSex, ds.InstanceNumber) == ("UNKNOWN", "ANON", None)


async def test_a_cancelled_find_stops(filled):
    sent = []

    async def cancel_after_one(response):
        sent.append(response)
        request.cancelled = True

    origin = SimpleNamespace(pending=cancel_after_one)
    request = Request(
        command=Command.C_FIND, caller=CALLER, abstract_syntax=STUDY_FIND, origin=origin
    )
    request.data = encode_text({"QueryRetrieveLevel": "IMAGE"}, request.transfer_syntax)
    provider = RetrieveProvider("OST", filled.folder, destination=lambda *_: None)
    assert ((await provider.handle(request)).status, len(sent)) == (0xFE00, 1)


@pytest.mark.parametrize(
    ("model", "level", "keys", "expected"),
    [
        (PATIENT_MOVE, "PATIENT", {"PatientID": "P2"}, "3.1.1"),
        (PATIENT_MOVE, "STUDY", {"PatientID": "P2", "StudyInstanceUID": "1"}, ""),
        (STUDY_MOVE, "STUDY", {"StudyInstanceUID": ["2", "3"]}, "2.1.1 3.1.1"),
        (STUDY_MOVE, "SERIES", {"SeriesInstanceUID": "1.1", "SOPInstanceUID": ""}, "1.1.1 1.1.2"),
        (STUDY_MOVE, "IMAGE", {"SOPInstanceUID": "1.2.1"}, "1.2.1"),
        (STUDY_MOVE, "IMAGE", {"SOPInstanceUID": "1.2.1", "StudyInstanceUID": ""}, "1.2.1"),
        (STUDY_MOVE, "IMAGE", {"SOPInstanceUID": "9.9"}, ""),
    ],
)
async def test_move_sends_what_its_unique_keys_name(filled, device, model, level, keys, expected):
    *_, (final, _) = await stock_move(filled.peer, identifier(level, **keys), model=model)
    assert uids_in(device) == expected.split()
    assert counts(final) == (0, None, len(expected.split()), 0, 0)


@pytest.mark.parametrize("keys", [{}, {"PatientID": ""}, {"PatientID": "*"}])
async def test_a_move_cannot_ask_for_everything(filled, device, keys):
    ((final, _),) = await stock_move(filled.peer, identifier("PATIENT", **keys), model=PATIENT_MOVE)
    assert (final.Status, uids_in(device)) == (0xA900, [])


async def test_an_unknown_destination_is_a801(filled):
    ((final, _),) = await stock_move(filled.peer, identifier("STUDY", StudyInstanceUID="1"), "WHO")
    assert final.Status == 0xA801
    assert "WHO" in final.ErrorComment


async def test_a_destination_that_is_down_fails_every_object(filled):
    filled.known["DEVICE"] = Peer("DEVICE", "127.0.0.1", free_port())
    ((final, failures),) = await stock_move(filled.peer, identifier("STUDY", StudyInstanceUID="1"))
    assert counts(final) == (0xA702, None, 0, 3, 0)
    assert failures.FailedSOPInstanceUIDList == ["1.1.1", "1.1.2", "1.2.1"]


async def test_sub_operations_are_counted_and_name_their_originator(filled):
    originators = []

    def on_store(event):
        originators.append(event.request.MoveOriginatorApplicationEntityTitle)
        return {"1.1.1": 0xB000, "1.1.2": 0xA700, "2.1.1": 0}[event.request.AffectedSOPInstanceUID]

    with stock_receiver(filled, on_store):
        query = identifier("STUDY", StudyInstanceUID=["1", "2"])
        answers = await stock_move(filled.peer, query, "STOCK")
    assert [counts(status) for status, _ in answers] == [
        (0xFF00, 3, 0, 0, 1),
        (0xFF00, 2, 0, 1, 1),
        (0xFF00, 1, 0, 2, 1),
        (0xB000, None, 1, 2, 1),
    ]
    assert answers[-1][1].FailedSOPInstanceUIDList == ["1.1.2", "1.2.1"]
    assert originators == ["SCU"] * 3


async def test_a_destination_of_implicit_vr_alone_gets_a_converted_object(filled):
    received = []
    with stock_receiver(filled, lambda e: received.append(e.dataset) or 0, ImplicitVRLittleEndian):
        await stock_move(filled.peer, identifier("IMAGE", SOPInstanceUID="3.1.1"), "STOCK")
    assert received == [dcmread(filled.folder.path("3.1.1"))]


async def test_a_cancelled_move_stops_and_says_what_remains(filled):
    cancel_was_read = threading.Event()

    def on_store(event):
        if event.request.AffectedSOPInstanceUID != "1.1.1":
            cancel_was_read.wait(10)
        return 0

    def move_and_cancel(association):
        query = identifier("PATIENT", PatientID="P1")
        answers = association.send_c_move(query, "STOCK", PATIENT_MOVE, msg_id=7)
        next(answers)
        sent = threading.Event()
        association.bind(evt.EVT_DATA_SENT, lambda _: sent.set())
        association.send_c_cancel(7, query_model=PATIENT_MOVE)
        sent.wait(10)
        cancel_was_read.set()
        return list(answers)[-1][0]

    with stock_receiver(filled, on_store):
        final = await as_stock_scu(filled.peer, [PATIENT_MOVE], move_and_cancel)
    status, remaining, completed, failed, _ = counts(final)
    assert (status, remaining + completed + failed) == (0xFE00, 4)
    assert remaining > 0


async def test_a_caller_finds_and_moves_only_what_is_visible_to_it(start_archive, device):
    mine, theirs, absent = image(), image(), image()
    tsm = await start_archive("TSM", visible=lambda caller: [ref_of(mine), ref_of(absent)])
    tsm.known["DEVICE"] = device.peer
    await stock_store(tsm.peer, mine, theirs)
    _, (study,) = await stock_find(tsm.peer, identifier("STUDY", NumberOfStudyRelatedInstances=""))
    assert study.NumberOfStudyRelatedInstances == 1
    await stock_move(tsm.peer, identifier("IMAGE", SOPInstanceUID=theirs.SOPInstanceUID))
    await stock_move(tsm.peer, identifier("STUDY", StudyInstanceUID="1.2.1"))
    assert uids_in(device) == [mine.SOPInstanceUID]


async def test_private_sequences_long_values_and_long_decimals_pass_untouched(archive, device):
    private = OPEN_SEQUENCE + implicit(0x0009, 0x1002, b"\x01" * 70_000) + CLOSE_SEQUENCE
    content = bare(b"1.2", private) + implicit(0x0018, 0x0050, b"27.118404652023917")
    await archive.folder.add_bytes(content)
    await stock_move(archive.peer, identifier("IMAGE", SOPInstanceUID="1.2"))
    assert data_set_bytes(device.folder.path("1.2").read_bytes()) == content


async def test_a_move_of_more_classes_than_one_association_holds(archive, device):
    for sop_class in sorted(STORAGE_CLASSES)[:130]:
        await archive.folder.add_bytes(part10(image(SOPClassUID=sop_class)))
    *_, (final, _) = await stock_move(archive.peer, identifier("STUDY", StudyInstanceUID="1.2.1"))
    assert (counts(final), len(uids_in(device))) == ((0, None, 130, 0, 0), 130)


async def test_dcmtk_stores_finds_and_moves_vendor_files(archive, device, tmp_path):
    names = ["ion-plan.dcm", "ion-instruction.dcm", "ion-record-interrupted.dcm"]
    paths = [vendor_file(name) for name in names]
    target = ["-aec", "OST", "127.0.0.1", archive.peer.port]
    await dcmtk("storescu", "-R", *target, *paths)
    await dcmtk("storescu", "-R", "--propose-implicit", *target, *paths)
    await dcmtk("storescu", "-R", "--propose-big", *target, *paths)

    plan = dcmread(paths[0])
    keys = ["-k", "QueryRetrieveLevel=PATIENT", "-k", f"PatientID={plan.PatientID}"]
    found = await dcmtk("findscu", "-P", *keys, "-k", "NumberOfPatientRelatedInstances", *target)
    assert "(0020,1204) IS [3 ]" in found
    await dcmtk("movescu", "-P", "-aem", "DEVICE", *keys, *target)
    assert uids_in(device) == sorted(dcmread(path).SOPInstanceUID for path in paths)
