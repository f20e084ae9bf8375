from contextlib import AsyncExitStack
from dataclasses import dataclass

import pytest

from protocols.net import Peer, serve
from protocols.storage import Folder, RetrieveProvider, StoreProvider


@dataclass
class Archive:
    peer: Peer
    folder: Folder
    known: dict


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path / "objects")


@pytest.fixture
async def start_archive(tmp_path):
    async with AsyncExitStack() as servers:
        yield lambda *args, **options: _start(servers, tmp_path, *args, **options)


async def _start(servers, tmp_path, ae_title, visible=None, **store_options):
    folder, known = Folder(tmp_path / ae_title), {}
    services = [
        StoreProvider(folder, **store_options),
        RetrieveProvider(
            ae_title, folder, destination=lambda _, title: known.get(title), visible=visible
        ),
    ]
    server = await servers.enter_async_context(
        serve(ae_title, "127.0.0.1", 0, services, spool=folder.spool)
    )
    return Archive(Peer(ae_title, "127.0.0.1", server.port), folder, known)


@pytest.fixture
async def archive(start_archive):
    return await start_archive("OST")


@pytest.fixture
async def device(start_archive, archive):
    """A second listener, which the archive may move to."""
    device = await start_archive("DEVICE")
    archive.known["DEVICE"] = device.peer
    return device
