"""The real service in a simulated room, behind its HTTP server."""

from contextlib import asynccontextmanager

from tsm.simulation import simulated_room
from tsm.simulation._controls import console_controls
from tsm.web.accounts import Accounts, Role
from tsm.web.server import serve_http

PASSWORD = "a long enough password"


def add_users(room):
    accounts = Accounts(room.config.data_dir)
    accounts.add_user("therapist", PASSWORD, Role.OPERATOR)
    accounts.add_user("physicist", PASSWORD, Role.VIEWER)
    return accounts


@asynccontextmanager
async def served_room(scenario, *, controls=False, **options):
    async with (
        simulated_room(scenario, **options) as room,
        serve_http(room.service, controls=console_controls(room) if controls else None) as web,
    ):
        yield room, web


def is_interrupted(view):
    """The machine has held the beam, and the monitor's correction has come."""
    session = view.session
    waits = session and session.interruption and session.interruption.choices
    return waits and session.interruption.proposed and session.gate.state != "ON"
