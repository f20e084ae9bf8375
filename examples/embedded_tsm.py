"""Run the session manager inside your own program, open a session and follow it to its end.

To try it, simulate every other actor of a configuration's room, then name that file and a patient:

    tsm simulate --config tsm.toml --actors tms,ost,ppms,tdd &
    python examples/embedded_tsm.py tsm.toml PHANTOM-001
"""

import sys
from pathlib import Path

import anyio

from tsm.config import ConfigError, load_config
from tsm.logs import configure_logging
from tsm.service import ServiceError, run_service

OPERATOR = "embedding program"


async def treat(config_file: Path, patient_id: str) -> None:
    config = load_config(config_file)
    station = config.rooms[0].station
    async with run_service(config) as service:
        with service.changes() as changes:
            await service.open_session(station, patient_id, operator=OPERATOR)
            async for _ in changes:
                room = service.room(station)
                session = room.session
                if session.phase == "closed" and all(e.state == "refused" for e in room.outbox):
                    break
                if session.interruption and session.interruption.choices:
                    await service.resolve(station, "reacquire", operator=OPERATOR)
                elif session.phase == "open" and any(s.needs_decision for s in session.steps):
                    await service.close_session(station, operator=OPERATOR, reason="A step failed")
    for beam in session.beams:
        print(f"Beam {beam.number}: {beam.delivered:g} of {beam.planned:g} {beam.unit}")
    print(f"Session {session.outcome}")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    configure_logging("warning")
    try:
        anyio.run(treat, Path(sys.argv[1]), sys.argv[2])
    except (ConfigError, ServiceError) as error:
        sys.exit(str(error))
