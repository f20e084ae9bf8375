"""The upper layer's state machine, seen from a bare socket."""

import anyio
import pytest
from pynetdicom import fsm

from protocols.net import Context, Limits, Link, Response, Unreachable
from protocols.net._states import TRANSITIONS, Action, next_state
from tests.protocols.net import raw
from tests.protocols.net.peers import Recorder, is_served, serving


def test_the_table_is_the_one_that_pynetdicom_read_from_the_standard():
    ours = {
        (f"Evt{event}", f"Sta{state}"): action for (state, event), action in TRANSITIONS.items()
    }
    assert ours == fsm.TRANSITION_TABLE
    for action in Action:
        assert f"Sta{next_state(action, is_requestor=True)}" in fsm.ACTIONS[action][2]
        assert f"Sta{next_state(action, is_requestor=False)}" in fsm.ACTIONS[action][2]


async def test_a_connection_that_asks_for_nothing_is_closed_when_artim_expires(log):
    async with serving(limits=Limits(artim_s=0.05)) as server, raw.connected(server) as peer:
        await peer.send(raw.associate_request()[:20])
        assert await peer.kind() is None
        assert "no association in time" in (await log.wait_for("dicom association aborted"))[0]


@pytest.mark.parametrize(
    "first",
    [
        raw.echo(),
        raw.pdu(raw.RELEASE_RQ),
        raw.associate_accept(),
        b"GET / HTTP/1.1\r\n\r\n",
        b"\x01\x00\xff\xff\xff\xff",
        raw.pdu(raw.ASSOCIATE_RQ, b"\xff" * 100),
        raw.associate_request(max_pdu=6),
    ],
    ids=["data", "release", "accept", "http", "huge", "garbled", "no room for data"],
)
async def test_anything_but_a_request_to_begin_with_is_aborted(first):
    async with serving() as server, raw.connected(server) as peer:
        await peer.send(first)
        assert await peer.kind() == raw.ABORT


@pytest.mark.parametrize(
    ("sent", "cause"),
    [
        (raw.associate_request(), "out of turn"),
        (raw.pdu(raw.RELEASE_RP), "out of turn"),
        (raw.pdu(0x42), "unknown type"),
        (b"\x04\x00\x7f\xff\xff\xff", "2147483647 bytes"),
        (raw.pdu(raw.P_DATA, b"\0\0\0\x09\x01\x03"), "does not fit"),
        (raw.fragment(9, 3, raw.command_set()), "not accepted"),
        (raw.fragment(1, 2, b"data"), "no command announced"),
        (raw.store_command() + raw.fragment(1, 2, b"data"), "no command announced"),
        (raw.store_command() + raw.echo(), "middle of a data set"),
        (raw.fragment(1, 3, raw.command_set(CommandField=0x30)), "without (0000,0110)"),
        (raw.fragment(1, 3, raw.command_set()[:-1]), "ends within an element"),
        (raw.fragment(1, 1, bytes(16000)) * 5, "command set of over"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_a_violation_is_aborted_by_the_provider_and_logged(sent, cause, log):
    async with serving() as server, raw.associated(server) as peer:
        await peer.send(sent)
        assert await peer.pdu() == (raw.ABORT, b"\0\0\2\0")
        assert cause in (await log.wait_for("dicom association aborted"))[0]
        assert server.associations == 0
        assert await is_served(server)


@pytest.mark.parametrize(
    ("options", "codes", "cause"),
    [
        ({"called": b"OTHER"}, (1, 1, 7), "it called OTHER, and this is SCP"),
        ({"calling": b"STRANGER"}, (1, 1, 3), "STRANGER at 127.0.0.1 is not configured"),
        ({"version": 2}, (1, 2, 2), "version 1"),
        ({"application": b"1.2.3"}, (1, 1, 2), "application context"),
    ],
)
async def test_a_rejection_gives_the_standards_reason_and_is_logged(options, codes, cause, log):
    def admit(caller):
        if caller.ae_title != "RAW":
            return f"{caller.ae_title} at {caller.host} is not configured"
        return None

    async with serving(admit=admit) as server, raw.connected(server) as peer:
        await peer.send(raw.associate_request(**options))
        assert await peer.pdu() == (raw.ASSOCIATE_RJ, bytes((0, *codes)))
    assert cause in log.causes("dicom association rejected")[0]


async def test_a_release_is_answered_after_the_requests_before_it():
    async def slow(request):
        await anyio.wait_all_tasks_blocked()
        return Response()

    async with serving(Recorder(slow)) as server, raw.associated(server) as peer:
        await peer.send(raw.event(1) + raw.event(2) + raw.pdu(raw.RELEASE_RQ))
        assert (await peer.message()).MessageIDBeingRespondedTo == 1
        assert (await peer.message()).MessageIDBeingRespondedTo == 2
        assert await peer.kind() == raw.RELEASE_RP


async def test_a_silent_association_is_aborted():
    async with serving(limits=Limits(idle_s=0.05)) as server, raw.associated(server) as peer:
        assert await peer.kind() == raw.ABORT


async def test_an_event_of_ours_that_crosses_a_release_request_does_not_hold_it_up(log):
    async def handler(request):
        return Response(then=lambda: request.report(2))

    async with serving(Recorder(handler)) as server, raw.associated(server) as peer:
        await peer.send(raw.event())
        await peer.message()
        assert (await peer.message()).EventTypeID == 2
        await peer.send(raw.pdu(raw.RELEASE_RQ))
        assert await peer.kind() == raw.RELEASE_RP
    assert "released" in log.causes("dicom follow-up failed")[0]


@pytest.mark.parametrize("services", [[], [Recorder()]], ids=["no service", "a service"])
async def test_an_event_that_crosses_our_release_request_does_not_hold_it_up(services):
    async def script(peer):
        await peer.accept()
        assert await peer.kind() == raw.RELEASE_RQ
        await peer.send(raw.event(context=1) + raw.pdu(raw.RELEASE_RP))
        assert await peer.kind() is None

    async with (
        raw.scripted(script) as peer,
        Link("SCU", peer, [Context(raw.EVENT)], Limits(artim_s=600), services=services) as link,
    ):
        await link.connect()


async def test_a_release_that_is_ignored_becomes_an_abort():
    async def script(peer):
        await peer.accept()
        assert [await peer.kind() for _ in range(3)] == [raw.RELEASE_RQ, raw.ABORT, None]

    async with raw.scripted(script) as peer, Link("SCU", peer, limits=Limits(artim_s=1)) as link:
        await link.connect()


async def test_in_a_release_collision_the_requestor_answers_first():
    async def script(peer):
        await peer.accept()
        assert await peer.kind() == raw.RELEASE_RQ
        await peer.send(raw.pdu(raw.RELEASE_RQ))
        assert await peer.kind() == raw.RELEASE_RP
        await peer.send(raw.pdu(raw.RELEASE_RP))
        assert await peer.kind() is None

    async with raw.scripted(script) as peer, Link("SCU", peer) as link:
        await link.connect()


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (raw.pdu(raw.ASSOCIATE_RJ, b"\0\1\1\7"), "called AE title not recognised"),
        (raw.pdu(raw.ASSOCIATE_RJ, b"\0\1\x09\x09"), "no reason given"),
        (raw.pdu(raw.ABORT), "aborted"),
        (raw.pdu(raw.ASSOCIATE_AC, b"\xff" * 100), "cannot be read"),
        (raw.echo(), "out of turn"),
        (b"HTTP/1.1 400 Bad Request\r\n", "unknown type"),
        (b"\x02", "did not open an association within"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_a_failure_to_associate_names_the_peer_and_the_cause(reply, cause):
    async def script(peer):
        await peer.kind()
        await peer.send(reply)
        while await peer.kind():
            pass

    async with raw.scripted(script) as peer, Link("SCU", peer, limits=Limits(artim_s=1)) as link:
        with pytest.raises(Unreachable, match=f"RAW at 127.0.0.1:{peer.port}.*{cause}"):
            await link.connect()
