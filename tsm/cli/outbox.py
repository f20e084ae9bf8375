"""`tsm outbox`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from tsm.cli._options import (
    DEFAULT_CONFIG,
    ConfigOption,
    JsonOption,
    ReasonOption,
    RoomOption,
    connect,
)
from tsm.cli._output import print_json, print_table, say

if TYPE_CHECKING:
    from tsm.views import OutboxEntry

app = typer.Typer(no_args_is_help=True, help="What the TMS or a storage has yet to receive.")

Entry = Annotated[int, typer.Argument(metavar="ID", min=0, help="From `tsm outbox list`.")]


@app.command("list")
def list_entries(
    config: ConfigOption = DEFAULT_CONFIG, room: RoomOption = None, as_json: JsonOption = False
) -> None:
    """List what is waiting or was refused."""
    api = connect(config)
    station = api.station(room)
    entries = api.room(station).outbox
    if as_json:
        print_json(entries)
    elif entries:
        print_outbox(entries)
    else:
        say(f"The outbox of {station} is empty.")


@app.command()
def retry(
    entry: Entry,
    config: ConfigOption = DEFAULT_CONFIG,
    room: RoomOption = None,
    as_json: JsonOption = False,
) -> None:
    """Send an entry again."""
    api = connect(config)
    api.send("rooms", api.station(room), "outbox", str(entry), "retry")
    if as_json:
        print_json({"retried": entry})
    else:
        say(f"Entry {entry} will be sent again; `tsm outbox list` shows how it fares.")


@app.command()
def acknowledge(
    entry: Entry,
    reason: ReasonOption,
    config: ConfigOption = DEFAULT_CONFIG,
    room: RoomOption = None,
    as_json: JsonOption = False,
) -> None:
    """Give up a refused entry that you have settled by hand."""
    api = connect(config)
    api.send("rooms", api.station(room), "outbox", str(entry), "acknowledge", reason=reason)
    if as_json:
        print_json({"acknowledged": entry})
    else:
        say(f"Entry {entry} is acknowledged, and will not be sent.")


def print_outbox(entries: "Sequence[OutboxEntry]") -> None:
    print_table(
        ("ID", "TO", "WHAT", "STATE", "ATTEMPTS", "LAST ERROR"),
        [(e.id, e.peer, e.description, e.state, e.attempts, e.error) for e in entries],
    )
