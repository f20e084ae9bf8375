"""Every service against stock pynetdicom, in both roles, and against DCMTK."""

import queue
import socket
import threading
from dataclasses import replace
from io import BytesIO

import anyio
import anyio.lowlevel
import pytest
from pydicom import dcmread
from pynetdicom import build_context, build_role, evt
from pynetdicom.dsutils import decode

from protocols.net import (
    EXPLICIT_VR,
    IMPLICIT_VR,
    VERIFICATION,
    Command,
    Context,
    Limits,
    Link,
    Response,
    Unreachable,
)
from protocols.net._connection import Connection
from tests.protocols.net.peers import (
    Recorder,
    dataset,
    encoder,
    image,
    report,
    serving,
    stock_scp,
    stock_scu,
)
from tests.protocols.net.raw import CT, EVENT, HOST, MOVE, PULL, PUSH
from tests.support.environment import debian_tool

FILM_SESSION = "1.2.840.10008.5.1.1.1"  # stock pynetdicom takes every N-service on this class
ASKED = dataset(PatientID="ASKED", EncapsulatedDocument=bytes(100_000))
GIVEN = dataset(PatientID="GIVEN", EncapsulatedDocument=bytes(100_000))
TAGS = (0x0010_0020, 0x0074_1000)

both_syntaxes = pytest.mark.parametrize("syntax", [IMPLICIT_VR, EXPLICIT_VR])


def read(data, syntax):
    return data and decode(BytesIO(data), syntax == IMPLICIT_VR, True).PatientID


@both_syntaxes
async def test_a_stock_scu_uses_every_normalized_service(syntax):
    async def handler(request):
        data = encoder(GIVEN)(request.transfer_syntax)
        if request.command is Command.N_DELETE:
            return Response()
        return Response(data=data, sop_instance_uid=request.sop_instance_uid or "2.25.2")

    def work(association):
        answers = [
            association.send_n_create(ASKED, FILM_SESSION, None),
            association.send_n_set(ASKED, FILM_SESSION, "2.25.1", msg_id=0),
            association.send_n_get(list(TAGS), FILM_SESSION, "2.25.1"),
            association.send_n_action(None, 4, FILM_SESSION, "2.25.1"),
            association.send_n_event_report(ASKED, 5, FILM_SESSION, "2.25.1"),
        ]
        assert [(status.Status, data.PatientID) for status, data in answers] == [(0, "GIVEN")] * 5
        assert association.send_n_delete(FILM_SESSION, "2.25.1").Status == 0
        assert association.send_c_echo().Status == 0

    service = Recorder(handler, [FILM_SESSION])
    async with serving(service) as server:
        await stock_scu(server, {FILM_SESSION: syntax, VERIFICATION: syntax}, work)
    assert [
        (r.command, r.sop_instance_uid, r.type_id, r.tags, read(r.data, syntax))
        for r in service.requests
    ] == [
        (Command.N_CREATE, "", None, (), "ASKED"),
        (Command.N_SET, "2.25.1", None, (), "ASKED"),
        (Command.N_GET, "2.25.1", None, TAGS, None),
        (Command.N_ACTION, "2.25.1", 4, (), None),
        (Command.N_EVENT_REPORT, "2.25.1", 5, (), "ASKED"),
        (Command.N_DELETE, "2.25.1", None, (), None),
    ]
    assert {(r.sop_class_uid, r.caller.ae_title) for r in service.requests} == {
        (FILM_SESSION, "STOCK")
    }


@both_syntaxes
async def test_a_stock_scp_answers_every_normalized_service(syntax):
    seen = []

    def noting(look, result=(0, GIVEN)):
        return lambda event: seen.append(look(event)) or result

    handlers = [
        (evt.EVT_N_CREATE, noting(lambda e: e.attribute_list.PatientID)),
        (evt.EVT_N_SET, noting(lambda e: e.modification_list.PatientID)),
        (evt.EVT_N_GET, noting(lambda e: tuple(e.attribute_identifiers))),
        (evt.EVT_N_ACTION, noting(lambda e: e.action_type)),
        (evt.EVT_N_EVENT_REPORT, noting(lambda e: e.event_type)),
        (evt.EVT_N_DELETE, noting(lambda e: e.request.RequestedSOPInstanceUID, 0x0112)),
    ]
    async with (
        stock_scp({FILM_SESSION: syntax}, handlers) as peer,
        Link("SCU", peer, [Context(FILM_SESSION)]) as link,
    ):
        answers = [
            await link.request(command, FILM_SESSION, sop_instance_uid="2.25.1", **options)
            for command, options in [
                (Command.N_CREATE, {"data": encoder(ASKED)}),
                (Command.N_SET, {"data": encoder(ASKED)}),
                (Command.N_GET, {"tags": TAGS}),
                (Command.N_ACTION, {"type_id": 4}),
                (Command.N_EVENT_REPORT, {"type_id": 5, "data": encoder(ASKED)}),
                (Command.N_DELETE, {}),
            ]
        ]
    assert seen == ["ASKED", "ASKED", TAGS, 4, 5, "2.25.1"]
    results = [(answer.status, read(answer.data, answer.transfer_syntax)) for answer in answers]
    assert results == [(0, "GIVEN")] * 5 + [(0x0112, None)]


async def test_a_stock_scu_cancels_a_query():
    async def paced(request):
        await request.pending(Response(data=encoder(dataset(PatientID="1"))(EXPLICIT_VR)))
        while not request.cancelled:
            await anyio.lowlevel.checkpoint()
        return Response(0xFE00)

    def work(association):
        answers = association.send_c_find(dataset(PatientID=""), PULL, msg_id=9)
        status, first = next(answers)
        association.send_c_cancel(9, query_model=PULL)
        return status.Status, first.PatientID, [status.Status for status, _ in answers]

    async with serving(Recorder(paced)) as server:
        assert await stock_scu(server, {PULL: None}, work) == (0xFF00, "1", [0xFE00])


async def test_leaving_a_query_early_cancels_it_at_a_stock_scp():
    cancelled, exchanges = threading.Event(), []

    def on_message(event):
        if event.message.command_set.CommandField == 0x0FFF:
            assert event.message.command_set.MessageIDBeingRespondedTo == 1
            cancelled.set()

    def on_find(event):
        yield 0xFF00, dataset(PatientID="1")
        cancelled.wait()
        yield 0xFE00, None

    handlers = [(evt.EVT_C_FIND, on_find), (evt.EVT_DIMSE_RECV, on_message)]
    async with (
        stock_scp({PULL: None, VERIFICATION: None}, handlers) as peer,
        Link("SCU", peer, [Context(PULL)], tap=exchanges.append) as link,
    ):
        async with link.responses(Command.C_FIND, PULL, data=encoder(ASKED)) as answers:
            first = await anext(answers)
        await link.echo()
    assert read(first.data, first.transfer_syntax) == "1"
    assert [exchange.status for exchange in exchanges] == [0xFE00, 0]


async def test_a_stock_scu_gets_the_counts_of_a_move():
    async def handler(request):
        await request.pending(Response(remaining=2, completed=1, failed=0, warning=0))
        return Response(completed=70_000, failed=0, warning=0)

    def work(association):
        return [status for status, _ in association.send_c_move(ASKED, "THIRD", MOVE)]

    service = Recorder(handler)
    async with serving(service) as server:
        pending, final = await stock_scu(server, {MOVE: None}, work)
    assert service.requests[0].move_destination == "THIRD"
    assert (pending.Status, pending.NumberOfRemainingSuboperations) == (0xFF00, 2)
    assert (final.Status, final.NumberOfCompletedSuboperations) == (0, 65535)


async def test_a_stock_scp_moves_to_our_server(tmp_path):
    stored = dcmread(image(tmp_path / "slice.dcm"))

    def on_move(event):
        assert event.move_destination == "SCP"
        yield HOST, server.port, {"contexts": [build_context(CT, EXPLICIT_VR)]}
        yield 2
        yield 0xFF00, stored
        yield 0xFF00, stored

    service = Recorder()
    async with (
        serving(service, spool=tmp_path) as server,
        stock_scp({MOVE: None}, [(evt.EVT_C_MOVE, on_move)]) as peer,
        Link("SCU", peer, [Context(MOVE)]) as link,
        link.responses(Command.C_MOVE, MOVE, move_destination="SCP", data=encoder(ASKED)) as all_,
    ):
        counts = [(answer.status, answer.completed) async for answer in all_]
    assert counts == [(0xFF00, 1), (0xFF00, 2), (0, 2)]
    assert len(service.objects) == 2


@pytest.mark.parametrize(
    ("roles", "as_scu"),
    [((False, True), True), ((False, False), False), ((None, None), False)],
    ids=["accepted", "refused", "ignored"],
)
async def test_events_arrive_whatever_becomes_of_role_selection(roles, as_scu):
    seen = queue.Queue()

    def on_event(event):
        seen.put(event.assoc.accepted_contexts[0].as_scu)
        return 0, None

    async with (
        stock_scp({EVENT: None}, [(evt.EVT_N_EVENT_REPORT, on_event)], roles=roles) as peer,
        Link("SCU", peer, [Context(EVENT, as_scp=True)]) as link,
    ):
        assert (await report(link, None)).status == 0
    assert seen.get_nowait() is as_scu


@pytest.mark.parametrize("proposes", [True, False])
async def test_a_stock_reporter_is_heard_with_or_without_role_selection(proposes):
    def work(association):
        status, _ = association.send_n_event_report(ASKED, 1, PUSH, "2.25.1", meta_uid=EVENT)
        return status.Status, association.accepted_contexts[0].as_scp

    roles = [build_role(EVENT, scp_role=True)] if proposes else []
    async with serving() as server:
        assert await stock_scu(server, {EVENT: None}, work, ext_neg=roles) == (0, proposes)


async def test_a_stock_scp_that_takes_one_association_and_ends_idle_ones_is_reconnected():
    async with (
        stock_scp({VERIFICATION: None}, maximum_associations=1, network_timeout=1) as peer,
        Link("SCU", peer) as link,
    ):
        await link.echo()
        await link.wait_closed()
        for _ in range(3):
            await link.echo()
            await link.disconnect()


async def test_a_stock_scps_rejection_is_explained():
    async with (
        stock_scp({VERIFICATION: None}, require_called_aet=True) as peer,
        Link("SCU", replace(peer, ae_title="WRONG")) as link,
    ):
        with pytest.raises(Unreachable, match="rejected the association: called AE title not"):
            await link.echo()


@pytest.mark.skipif(not hasattr(socket, "TCP_QUICKACK"), reason="only Linux has TCP_QUICKACK")
async def test_half_a_message_is_acknowledged_at_once_and_nagle_is_off(monkeypatch):
    options, set_option = [], Connection._set_option

    def spy(connection, level, option):
        options.append((level, option))
        set_option(connection, level, option)

    def work(association):
        before = len(options)
        association.send_n_event_report(ASKED, 1, PUSH, "2.25.1", meta_uid=EVENT)
        return options[before:]

    monkeypatch.setattr(Connection, "_set_option", spy)
    async with serving(limits=Limits(max_pdu_bytes=1024)) as server:
        during_event = await stock_scu(server, {EVENT: None}, work)
    assert (socket.IPPROTO_TCP, socket.TCP_QUICKACK) in during_event
    assert (socket.IPPROTO_TCP, socket.TCP_NODELAY) in options


@pytest.mark.parametrize(
    ("options", "exit_code", "said"),
    [
        (["-aec", "SCP", "--repeat", "3"], 0, "Received Echo Response (Success)"),
        (["-aec", "SCP", "-ppc", "128", "-pts", "38"], 0, "Received Echo Response (Success)"),
        (["-aec", "SCP", "--abort"], 0, "Aborting Association"),
        (["-aec", "OTHER"], 1, "Called AE Title Not Recognized"),
    ],
)
async def test_dcmtks_echoscu(options, exit_code, said):
    echoscu = debian_tool("echoscu", "dcmtk")
    async with serving() as server:
        done = await anyio.run_process(
            [echoscu, "-v", *options, HOST, str(server.port)], check=False
        )
    assert said in (done.stdout + done.stderr).decode()
    assert done.returncode == exit_code
