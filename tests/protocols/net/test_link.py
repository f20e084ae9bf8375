"""The kept association: turns, timeouts and losses."""

import socket
import struct

import anyio
import pytest
from anyio.abc import SocketAttribute

from protocols.net import (
    Command,
    Context,
    Limits,
    Link,
    NoAnswer,
    NotSupported,
    Peer,
    Refused,
    Response,
    Unreachable,
)
from protocols.net._connection import Connection
from tests.protocols.net import raw
from tests.protocols.net.peers import Recorder, link_to, outcome, report, serving

EVENTS = [Context(raw.EVENT)]


@pytest.fixture(params=["asyncio", "uvloop"])
def anyio_backend(request):
    """`tsm serve` runs on uvloop, and a link leans on the order in which its loop does things."""
    return "asyncio", {"use_uvloop": request.param == "uvloop"}


async def answers_once(peer):
    await peer.accept()
    await peer.send(raw.answer(await peer.message()))
    await peer.agree_to_release()


async def test_concurrent_callers_share_one_association_in_the_order_of_their_calls():
    async def mirror(request):
        return Response(data=request.data)

    async def ask(data):
        assert (await report(link, data)).data == data

    service, sent = Recorder(mirror), [b"%04d" % number for number in range(200)]
    async with serving(service) as server, link_to(server, *EVENTS) as link:
        async with anyio.create_task_group() as tasks:
            for data in sent:
                tasks.start_soon(ask, data)
        assert server.associations == 1
    assert [request.data for request in service.requests] == sent


async def test_a_late_answer_is_not_taken_for_the_next_and_the_association_is_kept():
    async def script(peer):
        await peer.accept()
        late, timely = await peer.message(), await peer.message()
        await peer.send(raw.answer(late, 0xC000) + raw.answer(timely, 0xB000))
        await peer.agree_to_release()

    async with raw.scripted(script) as peer, Link("SCU", peer, EVENTS) as link:
        await link.connect()
        with pytest.raises(NoAnswer, match=r"did not answer N-EVENT-REPORT within 0\.02 s"):
            await report(link, timeout_s=0.02)
        assert (await report(link)).status == 0xB000


async def test_a_peer_that_answers_nothing_for_the_whole_timeout_is_dropped():
    async def deaf(peer):
        await peer.accept()
        await peer.message()
        assert await peer.kind() == raw.ABORT

    limits = Limits(response_timeout_s=0.1)
    async with raw.scripted(deaf, answers_once) as peer, Link("SCU", peer, EVENTS, limits) as link:
        await link.connect(timeout_s=10)
        with pytest.raises(NoAnswer):
            await report(link)
        assert not link.connected
        assert (await report(link, timeout_s=10)).status == 0


async def test_a_request_whose_turn_does_not_come_is_not_sent():
    release = anyio.Event()

    async def handler(request):
        await release.wait()
        return Response()

    service = Recorder(handler)
    async with serving(service) as server, link_to(server, *EVENTS) as link:
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(report, link, b"1st.")
            await anyio.wait_all_tasks_blocked()
            error = await outcome(report(link, b"2nd.", timeout_s=0.02))
            with anyio.CancelScope() as scope:
                scope.cancel()
                await report(link, b"3rd.")
            release.set()
        await report(link, b"4th.")
    assert type(error) is Unreachable
    assert [request.data for request in service.requests] == [b"1st.", b"4th."]


@pytest.mark.parametrize("goodbye", [b"", raw.pdu(raw.ABORT), raw.pdu(raw.RELEASE_RQ)])
async def test_a_peer_that_ends_an_idle_association_is_noticed_and_called_again(goodbye):
    async def leaves(peer):
        await peer.accept()
        await peer.send(raw.answer(await peer.message()) + goodbye)
        if goodbye[:1] == bytes([raw.RELEASE_RQ]):
            assert await peer.kind() == raw.RELEASE_RP

    async with raw.scripted(leaves, answers_once) as peer, Link("SCU", peer, EVENTS) as link:
        await report(link)
        await link.wait_closed()
        assert not link.connected
        assert (await report(link)).status == 0


def shut_down(transports_socket, how):
    with transports_socket.dup() as same:
        same.shutdown(how)


@pytest.mark.parametrize("found_by", ["looking", "writing"])
async def test_a_request_that_meets_a_dead_connection_goes_out_on_a_new_one(found_by, monkeypatch):
    sockets, killed = [], anyio.Event()

    async def first(peer):
        sockets.append(peer.stream.extra(SocketAttribute.raw_socket))
        await peer.accept()
        await killed.wait()

    async with raw.scripted(first, answers_once) as peer, Link("SCU", peer, EVENTS) as link:
        await link.connect()
        shut_down(sockets[0], socket.SHUT_RDWR)  # the event loop does not run before `report`
        if found_by == "writing":
            monkeypatch.setattr(Connection, "has_unread_input", lambda self: False)
            shut_down(link._association._socket, socket.SHUT_WR)
        killed.set()
        assert link.connected
        assert (await report(link)).status == 0


@pytest.mark.parametrize("reset", [False, True])
async def test_a_request_that_the_peer_may_have_read_is_never_repeated(reset):
    received = []

    async def dies(peer):
        await peer.accept()
        await peer.message()
        linger = struct.pack("ii", reset, 0)
        own = peer.stream.extra(SocketAttribute.raw_socket)
        own.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)

    async def revived(peer):
        await peer.accept()
        received.append(await peer.message())
        await peer.send(raw.answer(received[0]))
        await peer.agree_to_release()

    async with raw.scripted(dies, revived) as peer, Link("SCU", peer, EVENTS) as link:
        await link.connect()
        with pytest.raises(NoAnswer, match="connection"):
            await report(link, b"once")
        await report(link, b"next")
    assert received[0].data == b"next"


async def test_a_peer_that_is_busy_for_a_moment_is_called_again():
    async def busy(peer):
        await peer.kind()
        await peer.send(raw.pdu(raw.ASSOCIATE_RJ, b"\0\2\3\2"))

    async with raw.scripted(busy, busy, answers_once) as peer, Link("SCU", peer, EVENTS) as link:
        assert (await report(link)).status == 0


async def test_pending_is_the_final_answer_to_a_normalized_request():
    async def script(peer):
        await peer.accept()
        await peer.send(raw.answer(await peer.message(), 0xFF00))
        await peer.agree_to_release()

    async with raw.scripted(script) as peer, Link("SCU", peer, EVENTS) as link:
        response = await report(link)
    assert (response.status, response.data, response.is_failure) == (0xFF00, None, False)


async def test_a_failed_echo_and_an_oversized_answer_are_errors():
    async def script(peer):
        await peer.accept()
        await peer.send(raw.answer(await peer.message(), 0x0122))
        await peer.send(raw.answer(await peer.message(), data=bytes(102)))
        assert await peer.kind() == raw.ABORT

    limits = Limits(max_message_bytes=100)
    async with raw.scripted(script) as peer, Link("SCU", peer, EVENTS, limits) as link:
        with pytest.raises(Refused, match=r"RAW at .* refused with status 0122"):
            await link.echo()
        with pytest.raises(NoAnswer, match="over the limit of 100 bytes"):
            await report(link)


async def test_a_request_straight_after_the_acceptance_is_refused_by_a_link_without_services():
    answered = anyio.Event()

    async def script(peer):
        await peer.kind()
        await peer.send(raw.associate_accept() + raw.event(context=1))
        assert (await peer.message()).Status == 0x0211
        answered.set()
        await peer.agree_to_release()

    async with raw.scripted(script) as peer, Link("SCU", peer, EVENTS) as link:
        await link.connect()
        await answered.wait()


async def test_a_link_with_a_service_takes_events_on_its_own_association():
    acknowledged, statuses = anyio.Event(), []

    async def act(request):
        async def tell():
            statuses.append((await request.report(2, b"done")).status)
            acknowledged.set()

        return Response(then=tell)

    listener = Recorder()
    async with (
        serving(Recorder(act)) as server,
        link_to(server, Context(raw.PULL), services=[listener]) as link,
    ):
        await link.request(Command.N_ACTION, raw.PULL, sop_instance_uid="2.25.9", type_id=1)
        await acknowledged.wait()
    (event,) = listener.requests
    assert (event.type_id, event.sop_instance_uid, event.data) == (2, "2.25.9", b"done")
    assert (event.caller.ae_title, statuses) == ("SCP", [0])


async def test_more_answers_than_are_buffered_all_arrive_in_order():
    async def many(request):
        for number in range(300):
            await request.pending(Response(data=b"%04d" % number * 25_000))
        return Response()

    async with (
        serving(Recorder(many)) as server,
        link_to(server, Context(raw.PULL)) as link,
        link.responses(Command.C_FIND, raw.PULL, data=lambda syntax: b"keys") as answers,
    ):
        await anyio.wait_all_tasks_blocked()
        found = [int(answer.data[:4]) async for answer in answers if answer.is_pending]
    assert found == list(range(300))


async def test_a_class_that_was_not_accepted_leaves_the_association_usable():
    service = Recorder(abstract_syntaxes=[raw.PULL])
    async with serving(service) as server, link_to(server, *EVENTS) as link:
        with pytest.raises(NotSupported, match="does not accept Unified Procedure Step - Event"):
            await report(link)
        assert link.connected
        await link.echo()


async def test_a_closed_link_opens_nothing():
    async with serving() as server:
        async with link_to(server) as link:
            await link.echo()
        with pytest.raises(Unreachable, match="is closed"):
            await link.echo()


async def test_an_impossible_ae_title_is_one_clear_error():
    async with serving() as server, Link("SCU", Peer("X" * 17, raw.HOST, server.port)) as link:
        with pytest.raises(Unreachable, match="16 characters"):
            await link.echo()
