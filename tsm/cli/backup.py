"""`tsm backup`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from tsm.cli._errors import service_errors
from tsm.cli._options import DEFAULT_CONFIG, ConfigOption, JsonOption, read_config
from tsm.cli._output import print_json, say


def backup(
    destination: Annotated[Path, typer.Argument(metavar="FOLDER", help="A new or empty folder.")],
    config: ConfigOption = DEFAULT_CONFIG,
    as_json: JsonOption = False,
) -> None:
    """Copy the data folder, even while the service runs.

    The copy is itself a data folder.
    """
    settings = read_config(config)

    from tsm import service
    from tsm.logs import configure_logging

    configure_logging("warning")
    os.umask(0o077)
    with service_errors():
        service.backup(settings, destination)
    sizes = [path.stat().st_size for path in destination.rglob("*") if path.is_file()]
    if as_json:
        print_json({"folder": destination, "files": len(sizes), "bytes": sum(sizes)})
    else:
        say(f"Copied {len(sizes)} files, {sum(sizes) / 1e6:.1f} MB, to {destination}.")
