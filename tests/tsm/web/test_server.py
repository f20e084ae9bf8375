"""The listener and the event stream, apart from any room."""

import json
import signal
import socket
import ssl
from contextlib import AsyncExitStack

import anyio
import httpx
import pytest
import trustme

from tests.tsm.web import staged
from tests.tsm.web.clients import events, program, stranger
from tests.tsm.web.staged import StagedService
from tsm.service import StartError
from tsm.web import _feed, server
from tsm.web.accounts import Accounts, Role, command_token
from tsm.web.server import serve_http


@pytest.fixture
def service(tmp_path):
    return StagedService(tmp_path, staged.room(), staged.room(station="CT/2", session=None))


@pytest.fixture
def quick_heartbeats(monkeypatch):
    monkeypatch.setattr(_feed, "HEARTBEAT_S", 0.05)


@pytest.mark.usefixtures("quick_heartbeats")
async def test_a_stream_gives_every_room_and_then_heartbeats(service):
    async with serve_http(service), program(service) as api, events(api) as stream:
        received = [await anext(stream) for _ in range(4)]
    assert [name for name, _ in received] == ["room", "room", "heartbeat", "heartbeat"]
    assert received[0][1] == json.loads(staged.room().model_dump_json())
    assert received[2][1]["ready"] is True


async def test_a_change_is_serialised_once_for_all_listeners(service):
    async with serve_http(service), program(service) as api, AsyncExitStack() as stack:
        streams = [await stack.enter_async_context(events(api)) for _ in range(3)]
        for stream in streams:
            assert [(await anext(stream))[0] for _ in range(3)][-1] == "heartbeat"
        service.show(staged.room(alarms=["line one\n\nevent: forged"]))
        for stream in streams:
            room = await anext(view async for name, view in stream if name == "room")
            assert room["alarms"] == ["line one\n\nevent: forged"]
    assert service.looks == 3


@pytest.mark.usefixtures("quick_heartbeats")
async def test_revoking_a_token_ends_its_stream(service, tmp_path):
    token = Accounts(tmp_path).add_token("dashboard", Role.VIEWER)
    async with serve_http(service), program(service, token) as api, events(api) as stream:
        assert (await anext(stream))[0] == "room"
        Accounts(tmp_path).revoke_token("dashboard")
        with anyio.fail_after(30):
            _ = [event async for event in stream]
        assert (await api.get("/rooms")).status_code == 401


@pytest.mark.usefixtures("quick_heartbeats")
@pytest.mark.parametrize("end", ["log out", "new password", "removal"])
async def test_an_ended_login_ends_its_stream(service, tmp_path, end):
    accounts, password = Accounts(tmp_path), "a long enough password"
    accounts.add_user("physicist", password, Role.VIEWER)
    async with serve_http(service), stranger(service) as browser:
        reply = await browser.post("/login", json={"name": "physicist", "password": password})
        async with events(browser) as stream:
            assert (await anext(stream))[0] == "room"
            match end:
                case "log out":
                    csrf = {"X-CSRF-Token": reply.json()["csrf_token"]}
                    await browser.post("/logout", headers=csrf)
                case "new password":
                    accounts.set_password("physicist", password + "!")
                case "removal":
                    accounts.remove_user("physicist")
            with anyio.fail_after(30):
                _ = [event async for event in stream]


async def test_a_reader_that_paused_and_was_revoked_gets_nothing_newer(service, monkeypatch):
    monkeypatch.setattr(_feed, "HEARTBEAT_S", 0)
    is_admitted = True

    async def admitted():
        return is_admitted

    stream = _feed.Feed(service).stream(admitted)
    assert b"LINAC1" in await anext(stream)
    is_admitted = False
    assert [event async for event in stream] == []


async def test_leaving_ends_open_streams_cleanly_and_frees_the_port(service):
    async with AsyncExitStack() as stack:
        async with serve_http(service):
            api = await stack.enter_async_context(program(service))
            stream = await stack.enter_async_context(events(api))
            first_token = command_token(service.config.data_dir)
        assert len([event async for event in stream]) <= 3
    async with serve_http(service), program(service, first_token) as api:
        assert (await api.get("/rooms")).status_code == 401


async def test_cancellation_drops_even_a_client_in_mid_request(service):
    with anyio.CancelScope() as scope:
        async with serve_http(service), program(service) as api:
            stalled = await anyio.connect_tcp("127.0.0.1", service.config.http.port)
            await stalled.send(
                b"POST /api/v1/login HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\n"
            )
            await api.get("/me")
            scope.cancel()
            await anyio.sleep_forever()
    async with stalled:
        with pytest.raises((anyio.EndOfStream, anyio.BrokenResourceError)):
            await stalled.receive()


async def test_the_callers_signals_and_exceptions_are_left_alone(service):
    def handlers():
        return [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]

    async def fail_inside():
        before = handlers()
        async with serve_http(service):
            assert handlers() == before
            raise KeyError("the caller's own")

    with pytest.raises(KeyError, match="the caller's own"):
        await fail_inside()


@pytest.mark.parametrize(
    ("limit", "value"), [("_REQUEST_DEADLINE_S", 0.05), ("MOST_CONNECTIONS", 0)]
)
async def test_silent_and_surplus_connections_are_dropped(service, monkeypatch, limit, value):
    monkeypatch.setattr(server, "_REQUEST_DEADLINE_S", 3600)
    monkeypatch.setattr(server, limit, value)
    port = service.config.http.port
    async with serve_http(service), await anyio.connect_tcp("127.0.0.1", port) as silent:
        with anyio.fail_after(30), pytest.raises((anyio.EndOfStream, anyio.BrokenResourceError)):
            await silent.receive()


async def test_one_computer_cannot_take_every_connection(service, monkeypatch):
    monkeypatch.setattr(server, "MOST_CONNECTIONS", 4)
    port = service.config.http.port
    async with serve_http(service), program(service) as api, AsyncExitStack() as held:
        for _ in range(4):
            connection = await anyio.connect_tcp("127.0.0.1", port, local_host="127.0.0.2")
            await held.enter_async_context(connection)
        assert (await api.get("/me")).status_code == 200


async def test_a_station_may_hold_a_slash(service):
    async with serve_http(service), program(service) as api:
        assert (await api.get("/rooms/CT%2F2")).json()["station"] == "CT/2"
        assert (await api.get("/rooms/CT%2F2/worklist")).json() == []


async def test_readiness_follows_the_journal_but_liveness_does_not(service):
    async with serve_http(service) as web, program(service) as api:
        service.ready = False
        assert (await api.get(web.url + "/readyz")).status_code == 503
        assert (await api.get(web.url + "/healthz")).status_code == 200


async def test_damaged_accounts_admit_nobody_and_stop_the_next_start(service, tmp_path):
    token = Accounts(tmp_path).add_token("dashboard", Role.VIEWER)
    async with serve_http(service), program(service, token) as api:
        (tmp_path / "accounts.json").write_text("{")
        assert (await api.get("/rooms")).status_code == 503
    with pytest.raises(StartError, match=r"accounts\.json is damaged"):
        async with serve_http(service):
            pass


async def test_a_port_in_use_is_named_and_the_token_is_left_alone(service, tmp_path):
    port = service.config.http.port
    with socket.create_server(("127.0.0.1", port)), pytest.raises(StartError, match=f"{port}.*use"):
        async with serve_http(service):
            pass
    assert not (tmp_path / "token").exists()


async def test_https_serves_a_secure_cookie_and_no_plain_text(tmp_path):
    authority, trust = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    authority.configure_trust(trust)
    issued = authority.issue_cert("127.0.0.1")
    issued.cert_chain_pems[0].write_to_path(tmp_path / "tsm.pem")
    issued.private_key_pem.write_to_path(tmp_path / "tsm.key")
    files = {"certificate": tmp_path / "tsm.pem", "key": tmp_path / "tsm.key"}
    async with (
        serve_http(StagedService(tmp_path, staged.room(), http=files)) as web,
        httpx.AsyncClient(verify=trust, trust_env=False) as browser,
    ):
        code = web.login_link("visitor").rsplit("/", 1)[1]
        reply = await browser.post(web.url + "/api/v1/login/link", json={"code": code})
        assert reply.headers["set-cookie"].startswith("__Host-")
        assert "Secure" in reply.headers["set-cookie"]
        assert (await browser.get(web.url + "/api/v1/rooms")).status_code == 200
        with pytest.raises(httpx.TransportError):
            await browser.get(web.url.replace("https", "http") + "/healthz")


@pytest.mark.parametrize(("content", "cause"), [(None, "No such file"), ("text", "PEM")])
async def test_a_bad_certificate_is_named(tmp_path, content, cause):
    if content:
        (tmp_path / "tsm.pem").write_text(content)
    service = StagedService(tmp_path, staged.room(), http={"certificate": tmp_path / "tsm.pem"})
    with pytest.raises(StartError, match=rf"tsm\.pem.*{cause}"):
        async with serve_http(service):
            pass
