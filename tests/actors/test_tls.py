"""A whole session in which the session manager and the adapters speak only TLS to each other."""

import ssl
from contextlib import AsyncExitStack
from dataclasses import replace

import trustme

from actors import Peer, run_device
from actors.simulated import Couch, Imager, Machine, Monitor, Phantom, Registrar, SimulatedStorage
from tests.actors.bench import HOST
from tests.support.environment import free_port
from tsm.config import Config


async def test_a_session_runs_over_tls(simulated_room, table, tmp_path):
    authority, phantom, tls_port = trustme.CA(), Phantom(), free_port()
    adapters = (Imager(phantom), Registrar(), Couch(phantom), Monitor(phantom), Machine(phantom))
    entries = table["rooms"][0]["devices"]
    issued = {
        title: authority.issue_cert(HOST)
        for title in ("TSM", "OST", *(entry["ae_title"] for entry in entries))
    }

    def pem(title):
        issued[title].cert_chain_pems[0].write_to_path(path := tmp_path / f"{title}.pem")
        return path

    def context(side, title):
        made = ssl.SSLContext(side)
        made.verify_mode = ssl.CERT_REQUIRED
        authority.configure_trust(made)
        issued[title].configure_cert(made)
        return made

    def called_by(title, peer):
        return replace(peer, tls=context(ssl.PROTOCOL_TLS_CLIENT, title))

    issued["TSM"].private_key_pem.write_to_path(key := tmp_path / "TSM.key")
    table["dicom"]["tls"] = {"port": tls_port, "certificate": pem("TSM"), "key": key}
    for entry in entries:
        entry["certificate"] = pem(entry["ae_title"])
    config = Config.model_validate(table)
    roles = [str(adapter.role) for adapter in adapters]
    archive = Peer("OST", HOST, config.storage[0].port)
    destinations = [called_by("OST", Peer(e["ae_title"], HOST, e["port"])) for e in entries]
    destinations.append(Peer("TSM", HOST, config.dicom.port))

    async with (
        SimulatedStorage(archive, tmp_path / "archive", peers=destinations),
        simulated_room(config=config, without={"ost", *roles}) as room,
        AsyncExitStack() as stack,
    ):
        for adapter in adapters:
            plain = room.device_config(adapter.role)
            secure = replace(
                plain,
                tsm=called_by(plain.ae_title, replace(plain.tsm, port=tls_port)),
                tls=context(ssl.PROTOCOL_TLS_SERVER, plain.ae_title),
            )
            await stack.enter_async_context(run_device(secure, adapter))
        await room.open()
        await room.settled()
    assert [item.state for item in room.tms.items] == ["COMPLETED"] * 5
    assert list(adapters[-1].delivered.values()) == [120, 95.5, 84.5]
    assert phantom.error.distance_mm < 0.2
