"""The API of the real service, in a simulated room."""

import re
import stat
from datetime import date, timedelta

import pytest

from tests.tsm.web.clients import events, program, stranger
from tests.tsm.web.rooms import PASSWORD, add_users, is_interrupted, served_room
from tsm.web.accounts import Accounts, Role

ROOM = "/rooms/LINAC1"
PUBLIC = {"/api/v1/login", "/api/v1/login/link", "/healthz", "/readyz", "/metrics"}


@pytest.fixture
async def served():
    """A room whose machine is off, so that an opened session stays as it is."""
    async with served_room("delivery-only", without={"tdd"}) as room_and_web:
        yield room_and_web


@pytest.fixture
def room(served):
    return served[0]


@pytest.fixture
def web(served):
    return served[1]


@pytest.fixture
async def api(room):
    async with program(room.service) as client:
        yield client


@pytest.fixture
async def browser(room):
    async with stranger(room.service) as client:
        yield client


async def log_in(browser, name):
    reply = await browser.post("/login", json={"name": name, "password": PASSWORD})
    browser.headers["X-CSRF-Token"] = reply.json()["csrf_token"]
    return reply


async def routes(client):
    """Every route that the service describes, with its parameters filled in."""
    for template, methods in (await client.get("/openapi.json")).json()["paths"].items():
        path = re.sub(r"\{\w+\}", "1", template.replace("{station}", "LINAC1"))
        for method in methods if path not in PUBLIC else ():
            yield method.upper(), path.removeprefix("/api/v1")


def seen(session, **more):
    return {"session_uid": session.uid, "revision": session.revision, **more}


async def test_no_route_answers_without_a_login(room, browser):
    await room.open()
    found = [route async for route in routes(browser)]
    assert len(found) >= 15
    for headers in ({}, {"Authorization": "Bearer tsm1_guess"}):
        for method, path in found:
            reply = await browser.request(method, path, headers=headers)
            assert reply.status_code == 401, path


async def test_a_viewer_reads_but_never_acts(room, browser):
    add_users(room)
    await log_in(browser, "physicist")
    assert (await browser.get(ROOM + "/worklist")).json()[0]["patient"]["id"] == room.patient.id
    actions = [p async for method, p in routes(browser) if method == "POST" and p != "/logout"]
    assert len(actions) >= 7
    for path in actions:
        assert (await browser.post(path, json={})).status_code == 403, path


async def test_probes_need_no_login_and_name_no_patient(room, web, browser):
    session = await room.open()
    replies = [await browser.get(web.url + path) for path in ("/healthz", "/readyz", "/metrics")]
    assert [reply.status_code for reply in replies] == [200] * 3
    assert "LINAC1" in replies[2].text
    for secret in (session.patient.id, session.patient.name, session.uid):
        assert secret not in replies[2].text


async def test_a_cookie_alone_changes_nothing(room, browser):
    add_users(room)
    cookie = (await log_in(browser, "therapist")).headers["set-cookie"]
    assert "HttpOnly" in cookie
    assert "SameSite=strict" in cookie
    opening = {"patient_id": room.patient.id}
    for headers in (
        {"X-CSRF-Token": ""},
        {"Origin": "http://elsewhere.invalid"},
        {"Sec-Fetch-Site": "same-site"},
    ):
        reply = await browser.post(ROOM + "/session", json=opening, headers=headers)
        assert reply.status_code == 403
    assert room.view.session is None
    assert (await browser.post(ROOM + "/session", json=opening)).json()["opened_by"] == "therapist"


@pytest.mark.parametrize("end", ["log out", "new password", "removal"])
async def test_an_ended_login_is_worthless(room, browser, end):
    accounts = add_users(room)
    await log_in(browser, "therapist")
    kept = {"Cookie": "=".join(*browser.cookies.items())}
    assert (await browser.get(ROOM, headers=kept)).status_code == 200
    match end:
        case "log out":
            await browser.post("/logout")
        case "new password":
            accounts.set_password("therapist", PASSWORD + "!")
        case "removal":
            accounts.remove_user("therapist")
    assert (await browser.get(ROOM, headers=kept)).status_code == 401


async def test_a_new_role_applies_to_a_running_login(room, browser):
    accounts = add_users(room)
    await log_in(browser, "therapist")
    accounts.set_role("therapist", Role.VIEWER)
    reply = await browser.post(ROOM + "/session", json={"patient_id": room.patient.id})
    assert reply.status_code == 403


async def test_guessing_is_throttled_whatever_address_it_claims(room, browser):
    add_users(room)
    guess = {"name": "therapist", "password": "a wrong password"}
    replies = [
        await browser.post("/login", json=guess, headers={"X-Forwarded-For": f"192.0.2.{i}"})
        for i in range(6)
    ]
    assert [reply.status_code for reply in replies] == [401] * 5 + [429]
    assert 0 < int(replies[-1].headers["retry-after"]) <= 5


async def test_a_link_logs_in_once(web, browser):
    code = {"code": web.login_link("visitor").rsplit("/", 1)[1]}
    assert (await browser.post("/login/link", json=code)).json()["name"] == "visitor"
    assert (await browser.post("/login/link", json=code)).status_code == 401


async def test_the_commands_token_is_private(room):
    assert stat.S_IMODE((room.config.data_dir / "token").stat().st_mode) == 0o600


async def test_the_console_may_load_nothing_from_elsewhere(web, browser):
    policy = (await browser.get(web.url)).headers["content-security-policy"]
    sources = {source for rule in policy.split("; ") for source in rule.split()[1:]}
    assert policy.startswith("default-src 'none'")
    assert sources == {"'none'", "'self'", "'script'"}


async def test_bad_requests_get_one_sentence_and_change_nothing(room, api):
    async def endless():
        for _ in range(9):
            yield b" " * 8192

    opening, as_json = ROOM + "/session", {"Content-Type": "application/json"}
    for reply, status, words in [
        (await api.get("/rooms/LINAC9"), 404, "LINAC9"),
        (await api.get("/rooms/LINAC9/worklist"), 404, "LINAC9"),
        (await api.get(ROOM + "/simulator"), 404, "not a simulation"),
        (await api.get("/sessions/1.2.3/report"), 404, "session"),
        (await api.get("/sessions?since=yesterday"), 400, "since"),
        (await api.post(opening, json={"patient_id": "nobody"}), 404, "worklist"),
        (await api.post(opening, json={"patient_id": "1", "operator": "other"}), 400, "operator"),
        (await api.post(opening, content=b"{", headers=as_json), 400, "JSON"),
        (await api.post(opening, content=rb'{"patient_id":"\ud800"}', headers=as_json), 400, "id"),
        (await api.post(opening, content=endless(), headers=as_json), 413, "65536"),
        (await api.post(ROOM + "/session/close", json={"reason": "x"}), 400, "session_uid"),
        (await api.post(ROOM + "/outbox/7/retry"), 404, "7"),
    ]:
        assert (reply.status_code, words in reply.json()["detail"]) == (status, True), reply.text
        assert reply.headers["cache-control"] == "no-store"
    assert room.view.session is None


async def test_an_unreachable_tms_is_a_503(room, api):
    await room.stop("tms")
    reply = await api.get(ROOM + "/worklist")
    assert reply.status_code == 503
    assert "TMS" in reply.json()["detail"]


async def test_closing_needs_a_reason_and_the_current_view(room, api):
    session = await room.open()
    for decision, status in [
        (seen(session, reason="  "), 400),
        (seen(session, reason="Unwell", revision=session.revision - 1), 409),
        (seen(session, reason="Unwell", session_uid="1.2.3"), 409),
    ]:
        assert (await api.post(ROOM + "/session/close", json=decision)).status_code == status
    assert room.view.session.phase == "open"
    reply = await api.post(ROOM + "/session/close", json=seen(session, reason="Unwell"))
    assert reply.json()["outcome"] == "canceled"


async def test_ending_a_step_is_audited_under_the_tokens_name(room):
    token = Accounts(room.config.data_dir).add_token("desk program", Role.OPERATOR)
    session = await room.open()
    async with program(room.service, token) as api:
        path = f"{ROOM}/session/steps/{session.steps[0].uid}"
        reply = await api.post(path, json=seen(session, action="end", reason="Machine is off"))
        assert reply.json()["steps"][0]["state"] == "CANCELED"
        audit = (await api.get(f"/sessions/{session.uid}/report")).json()["audit"]
    assert any(e["who"] == "desk program" and "Machine is off" in e["detail"] for e in audit)


async def test_history_is_searched_by_patient_room_and_date(room, api):
    session = await room.open()
    today = session.opened_at.astimezone().date()

    async def finds(**query):
        return [found["uid"] for found in (await api.get("/sessions", params=query)).json()]

    assert await finds(patient="pelv", station="LINAC1", since=today, until=today) == [session.uid]
    assert await finds(patient=room.patient.id, until=date.max) == [session.uid]
    assert await finds(patient="%") == []
    assert await finds(station="LINAC2") == []
    assert await finds(since=today + timedelta(days=1)) == []
    assert await finds(offset=1) == []


async def test_an_interruption_is_pushed_and_a_decision_sent_twice_acts_once():
    async with served_room("reacquire") as (room, _), program(room.service) as api:
        async with events(api) as stream:
            await api.post(ROOM + "/session", json={"patient_id": room.patient.id})
            sessions = (view["session"] async for name, view in stream if name == "room")
            pushed = await anext(s async for s in sessions if s and s["interruption"])
        assert len(pushed["interruption"]["choices"]) == 5
        session = (await room.wait_for(is_interrupted)).session
        decision = seen(session, resolution="reacquire", reason="Coughed")
        replies = [await api.post(ROOM + "/session/resolve", json=decision) for _ in range(2)]
        assert [reply.status_code for reply in replies] == [200, 409]
        await room.settled()
        ended = (await api.get(f"/sessions/{session.uid}/report")).json()["session"]
    assert ended["outcome"] == "completed"
    assert [each["decided_by"] for each in ended["interruptions"]] == ["command line"]
    assert [beam["delivered"] for beam in ended["beams"]] == pytest.approx([120, 95.5, 84.5])
