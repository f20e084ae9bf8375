"""How the server answers, and what it refuses."""

import socket
import time
from contextlib import AsyncExitStack

import anyio
import psutil
import pytest

from protocols.net import (
    Command,
    Context,
    Limits,
    ListenError,
    NoAnswer,
    Refused,
    Response,
    Unreachable,
)
from tests.protocols.net import raw
from tests.protocols.net.peers import Recorder, is_served, link_to, outcome, report, serving


def held_until(release):
    async def handler(request):
        await release.wait()
        return Response()

    return Recorder(handler)


def sockets_of(server):
    return [
        connection
        for connection in psutil.Process().net_connections()
        if connection.laddr.port == server.port and connection.status != psutil.CONN_LISTEN
    ]


async def test_requests_sent_ahead_are_handled_in_order_and_matched_by_message_id():
    release = anyio.Event()
    service = held_until(release)
    async with serving(service) as server, raw.associated(server) as peer:
        await peer.send(raw.event(7) + raw.event(0) + raw.event(65535))
        assert await is_served(server)
        assert len(service.requests) == 1
        released_at = time.monotonic()
        release.set()
        answers = [await peer.message() for _ in range(3)]
    assert [answer.MessageIDBeingRespondedTo for answer in answers] == [7, 0, 65535]
    assert all(request.received_at < released_at for request in service.requests)


async def test_fragments_are_joined_however_they_are_cut_and_cut_to_the_peers_size():
    async def mirror(request):
        return Response(data=request.data * 100)

    command = raw.event(data=b"")[12:-12]
    values = [raw.value(3, 1, command[:5]), raw.value(3, 3, command[5:]), raw.value(3, 0, b"ab")]
    sent = raw.pdu(raw.P_DATA, b"".join(values)) + raw.fragment(3, 0, b"cd")
    async with serving(Recorder(mirror)) as server, raw.associated(server, max_pdu=33) as peer:
        peer.longest_pdu = 0
        for byte in sent + raw.fragment(3, 2, b""):
            await peer.send(bytes([byte]))
        assert (await peer.message()).data == b"abcd" * 100
        assert peer.longest_pdu == 32


async def test_an_error_comment_is_cut_to_one_value_of_64_plain_characters():
    async def refuse(request):
        raise Refused(0xC307, "a\\b\né" + "x" * 100)

    async with serving(Recorder(refuse)) as server, raw.associated(server) as peer:
        await peer.send(raw.event())
        answer = await peer.message()
    assert (answer.Status, answer.ErrorComment) == (0xC307, "a?b??" + "x" * 59)


@pytest.mark.parametrize("result", [KeyError("PHANTOM^SECRET"), Response(0x10000), None])
async def test_a_handlers_bug_is_logged_and_answered_as_a_processing_failure(result, log):
    async def broken(request):
        if isinstance(result, Exception):
            raise result
        return result

    async with serving(Recorder(broken)) as server, link_to(server, Context(raw.EVENT)) as link:
        response = await report(link)
        await link.echo()
    assert response.status == 0x0110
    assert "SECRET" not in response.comment
    assert [entry["exception"][:9] for entry in log.entries] == ["Traceback"]


async def test_an_operation_that_is_not_offered_is_refused_and_the_association_lives():
    c_get = raw.message(7, b"data", CommandField=0x10, MessageID=1)
    async with serving(tap=[].append) as server, raw.associated(server) as peer:
        await peer.send(c_get + raw.event(2, context=1) + raw.echo(3))
        assert [(await peer.message()).Status for _ in range(3)] == [0x0211, 0x0211, 0]


async def test_a_request_that_came_whole_is_handled_though_its_sender_has_gone():
    done, exchanges = anyio.Event(), []

    def tap(exchange):
        exchanges.append(exchange)
        done.set()

    service = Recorder()
    async with serving(service, tap=tap) as server, raw.associated(server) as peer:
        await peer.send(raw.event(data=b"beam off") + raw.pdu(raw.ABORT))
        await done.wait()
    assert (service.requests[0].data, service.requests[0].cancelled) == (b"beam off", True)
    assert exchanges[0].status is None


async def test_both_taps_see_an_exchange_and_a_failing_tap_harms_nothing(log):
    seen = []

    def tap(exchange):
        seen.append(exchange)
        raise RuntimeError

    async with serving(tap=tap) as server, link_to(server, Context(raw.EVENT), tap=tap) as link:
        before = time.time()
        assert (await report(link)).status == 0
    assert len(seen) == len(log.causes("dicom tap failed")) == 2
    for exchange in seen:
        assert (exchange.calling_ae, exchange.called_ae) == ("SCU", "SCP")
        assert (exchange.command, exchange.type_id) == (Command.N_EVENT_REPORT, 3)
        assert (exchange.sop_class_uid, exchange.sop_instance_uid) == (raw.PUSH, "2.25.7")
        assert (exchange.status, exchange.data) == (0, b"data")
        assert before - 0.1 < exchange.started_at < time.time()


async def test_an_oversized_message_is_refused_before_it_ends():
    service = Recorder()
    limits = Limits(max_message_bytes=100)
    async with serving(service, limits=limits) as server, raw.associated(server) as peer:
        await peer.send(raw.event(data=b"")[:-12] + raw.fragment(3, 0, bytes(102)))
        refusal = await peer.message()
        await peer.send(raw.fragment(3, 2, bytes(100)) + raw.event(2, bytes(100)))
        assert (await peer.message()).Status == 0
    assert refusal.Status == 0x0213
    assert "limit of 100 bytes" in refusal.ErrorComment
    assert [request.message_id for request in service.requests] == [2]


async def test_a_request_past_the_queues_length_is_refused_at_once():
    release = anyio.Event()
    async with (
        serving(held_until(release), limits=Limits(max_pending_requests=2)) as server,
        raw.associated(server) as peer,
    ):
        await peer.send(raw.event(1) + raw.event(2) + raw.event(3))
        answers = [await peer.message()]
        release.set()
        answers += [await peer.message(), await peer.message()]
    statuses = [(answer.MessageIDBeingRespondedTo, answer.Status) for answer in answers]
    assert statuses == [(3, 0x0213), (1, 0), (2, 0)]


async def test_a_flood_of_requests_is_aborted(log):
    async with serving() as server, raw.associated(server) as peer:
        await peer.send(raw.echo() * 1000)
        assert "without waiting" in (await log.wait_for("dicom association aborted"))[0]


async def test_associations_past_a_limit_are_rejected_as_transient_until_one_ends(log):
    async def rejection(calling):
        async with raw.connected(server) as peer:
            await peer.send(raw.associate_request(calling=calling))
            return await peer.pdu()

    limits = Limits(max_associations=2, max_associations_per_peer=1)
    async with serving(limits=limits) as server, raw.associated(server):
        assert await rejection(b"RAW") == (raw.ASSOCIATE_RJ, b"\0\2\3\2")
        async with raw.associated(server, calling=b"SECOND"):
            assert await rejection(b"THIRD") == (raw.ASSOCIATE_RJ, b"\0\2\3\2")
        assert await is_served(server)
    causes = log.causes("dicom association rejected")
    assert causes[:2] == ["max_associations_per_peer is 1", "max_associations is 2"]


async def test_peers_that_stop_reading_delay_nobody_and_give_back_their_slots(log):
    async def endless(request):
        while not request.cancelled:
            await request.pending(Response(data=bytes(1 << 18)))
        return Response(0xFE00)

    limits = Limits(response_timeout_s=0.2, max_associations_per_peer=4)
    async with serving(Recorder(endless), limits=limits) as server, AsyncExitStack() as peers:
        for round_number in range(1, 4):
            for _ in range(4):
                peer = await peers.enter_async_context(raw.associated(server))
                await peer.send(raw.find())
            assert await is_served(server)
            causes = await log.wait_for("dicom association aborted", 4 * round_number)
            assert server.associations == 0
        await anyio.wait_all_tasks_blocked()
        assert set(causes) == {"the peer stopped reading"}
        assert sockets_of(server) == []


async def test_peers_that_never_close_hold_no_slot_and_lose_their_connections():
    limits = Limits(artim_s=1, max_associations=1)
    async with serving(limits=limits) as server, AsyncExitStack() as stack:
        peers = []
        for _ in range(20):
            peers.append(await stack.enter_async_context(raw.associated(server)))
            await peers[-1].send(raw.pdu(raw.RELEASE_RQ))
            assert await peers[-1].kind() == raw.RELEASE_RP
        assert await is_served(server)
        assert [await peer.kind() for peer in peers] == [None] * 20
        assert sockets_of(server) == []


async def test_silent_connections_make_way_for_a_good_peer():
    limits = Limits(artim_s=600, max_associations=1)
    async with serving(limits=limits) as server, AsyncExitStack() as stack:
        peers = [await stack.enter_async_context(raw.connected(server)) for _ in range(150)]
        assert await is_served(server)
        assert await peers[0].kind() is None
        assert len(sockets_of(server)) <= 129


async def test_a_whole_department_connects_at_once():
    async with serving() as server, AsyncExitStack() as stack:
        links = [
            await stack.enter_async_context(link_to(server, own_ae=f"DEVICE{number}"))
            for number in range(210)
        ]
        async with anyio.create_task_group() as tasks:
            for link in links:
                tasks.start_soon(link.echo)
        assert server.associations == 210


async def test_a_restart_on_the_same_port_is_noticed_and_mended():
    async with AsyncExitStack() as stack:
        async with serving() as first:
            link = link_to(first)
            stack.push_async_exit(link)
            await link.echo()
        await link.wait_closed()
        with pytest.raises(Unreachable, match="connection refused"):
            await link.echo()
        async with serving(port=first.port) as second:
            await link.echo()
            assert second.associations == 1


@pytest.mark.parametrize(("finishes", "expected"), [(True, Response), (False, NoAnswer)])
async def test_stopping_waits_a_moment_for_a_request_in_hand(finishes, expected):
    started, release, outcomes = anyio.Event(), anyio.Event(), []

    async def handler(request):
        started.set()
        await release.wait()
        await anyio.wait_all_tasks_blocked()
        return Response()

    async def ask():
        async with link_to(server, Context(raw.EVENT)) as link:
            outcomes.append(await outcome(report(link)))

    async with anyio.create_task_group() as tasks, serving(Recorder(handler)) as server:
        tasks.start_soon(ask)
        await started.wait()
        if finishes:
            release.set()
    assert type(outcomes[0]) is expected


async def test_a_port_in_use_is_one_clear_error():
    with socket.create_server((raw.HOST, 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(ListenError, match=f"127.0.0.1:{port}: address already in use$"):
            async with serving(port=port):
                pass


async def test_an_error_in_the_block_comes_out_as_itself():
    with pytest.raises(KeyError):
        async with serving() as server, link_to(server, services=[Recorder()]):
            raise KeyError
