"""TLS with client certificates, against stock pynetdicom in both roles."""

import ssl
from dataclasses import replace

import anyio
import pytest
import trustme
from pynetdicom import evt

from protocols.net import VERIFICATION, Context, Limits, Link, Peer, Unreachable
from tests.protocols.net import raw
from tests.protocols.net.peers import Recorder, data_set_of, image, serving, stock_scp, stock_scu

HOSPITAL, STRANGER = trustme.CA(), trustme.CA()
DEVICE = HOSPITAL.issue_cert("device.example")


def server_tls(name=raw.HOST):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.verify_mode = ssl.CERT_REQUIRED
    HOSPITAL.issue_cert(name).configure_cert(context)
    HOSPITAL.configure_trust(context)
    return context


def client_tls(certificate=DEVICE, trusts=HOSPITAL):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    trusts.configure_trust(context)
    if certificate:
        certificate.configure_cert(context)
    return context


def link_over(tls, server, *contexts):
    return Link("SCU", Peer("SCP", raw.HOST, server.port, tls), contexts)


async def test_a_stock_scu_is_known_by_its_certificate():
    callers = []
    async with serving(tls=server_tls(), admit=callers.append) as server:
        status = await stock_scu(
            server,
            {VERIFICATION: None},
            lambda association: association.send_c_echo(),
            tls_args=(client_tls(), raw.HOST),
        )
    assert status.Status == 0
    pem = DEVICE.cert_chain_pems[0].bytes().decode()
    assert callers[0].certificate == ssl.PEM_cert_to_DER_cert(pem)


async def test_a_stock_scp_gets_our_certificate():
    names = []

    def on_echo(event):
        names.extend(event.assoc.dul.socket.socket.getpeercert()["subjectAltName"])
        return 0

    async with (
        stock_scp({VERIFICATION: None}, [(evt.EVT_C_ECHO, on_echo)], server_tls()) as peer,
        Link("SCU", replace(peer, tls=client_tls())) as link,
    ):
        await link.echo()
    assert names == [("DNS", "device.example")]


async def test_a_large_object_crosses_tls_and_a_stopped_server_is_noticed(tmp_path):
    path, service = image(tmp_path / "large.dcm", 12_000_000), Recorder()
    async with serving(service, tls=server_tls(), spool=tmp_path) as server:
        link = link_over(client_tls(), server, Context(raw.CT))
        await link.store(path)
    async with link:
        await link.wait_closed()
    assert data_set_of(service.objects[0]) == data_set_of(path.read_bytes())


@pytest.mark.parametrize(
    "tls",
    [client_tls(None), client_tls(STRANGER.issue_cert("device.example")), None],
    ids=["no certificate", "another authority", "no TLS"],
)
async def test_a_client_without_a_trusted_certificate_is_turned_away_and_logged(tls, log):
    callers = []
    async with serving(tls=server_tls(), admit=callers.append) as server:
        async with link_over(tls, server) as link:
            with pytest.raises(Unreachable, match="TLS" if tls else "connection"):
                await link.echo()
        assert "TLS handshake failed" in (await log.wait_for("dicom association rejected"))[0]
        assert callers == []
        async with link_over(client_tls(), server) as link:
            await link.echo()


@pytest.mark.parametrize(("name", "trusts"), [(raw.HOST, STRANGER), ("other.example", HOSPITAL)])
async def test_a_server_without_a_trusted_certificate_for_its_host_is_not_used(name, trusts):
    async with (
        serving(tls=server_tls(name)) as server,
        link_over(client_tls(trusts=trusts), server) as link,
    ):
        with pytest.raises(Unreachable, match="its TLS certificate is not trusted"):
            await link.echo()


async def test_a_handshake_that_never_starts_is_ended():
    async with (
        serving(tls=server_tls(), limits=Limits(artim_s=0.05)) as server,
        raw.connected(server) as peer,
    ):
        with anyio.fail_after(30):
            assert await peer.kind() is None
