"""Our own server with a service for tests, and stock pynetdicom in both roles."""

from contextlib import asynccontextmanager

import anyio
import anyio.to_thread
from pydicom import Dataset
from pydicom.dataset import FileMetaDataset
from pynetdicom import AE
from pynetdicom.dsutils import encode

from protocols.net import EXPLICIT_VR, IMPLICIT_VR, Command, Link, Peer, Response, serve
from tests.protocols.net.raw import CT, EVENT, HOST, MOVE, PULL, PUSH


class Recorder:
    """Keeps what it is asked, and answers as `handler` does or else with success."""

    def __init__(self, handler=None, abstract_syntaxes=(EVENT, PULL, PUSH, CT, MOVE)):
        self.abstract_syntaxes = abstract_syntaxes
        self.handler = handler
        self.requests = []
        self.objects = []

    async def handle(self, request):
        self.requests.append(request)
        if request.file:
            self.objects.append(request.file.read_bytes())
        return await self.handler(request) if self.handler else Response()


def serving(service=None, port=0, **options):
    return serve("SCP", HOST, port, [service or Recorder()], **options)


def link_to(server, *contexts, own_ae="SCU", **options):
    return Link(own_ae, Peer("SCP", HOST, server.port), contexts, **options)


async def is_served(server):
    async with link_to(server, own_ae="GOOD") as link:
        await link.echo()
        return link.connected


async def report(link, data=b"data", **options):
    return await link.request(
        Command.N_EVENT_REPORT,
        EVENT,
        sop_class_uid=PUSH,
        sop_instance_uid="2.25.7",
        type_id=3,
        data=lambda syntax: data,
        **options,
    )


async def outcome(awaitable):
    """What it gives or raises, as a value."""
    try:
        return await awaitable
    except Exception as error:
        return error


def dataset(**elements):
    result = Dataset()
    result.update(elements)
    return result


def encoder(data_set):
    return lambda syntax: encode(data_set, syntax == IMPLICIT_VR, True)


def image(path, size_bytes=1024, syntax=EXPLICIT_VR, **elements):
    """Write a phantom's CT slice."""
    made = dataset(SOPClassUID=CT, SOPInstanceUID="2.25.8", PatientID="PHANTOM", **elements)
    made.add_new("PixelData", "OW", (bytes(range(251)) * (size_bytes // 251 + 1))[:size_bytes])
    made.file_meta = FileMetaDataset()
    made.file_meta.TransferSyntaxUID = syntax
    made.save_as(path, enforce_file_format=True)
    return path


def data_set_of(part10):
    """A Part 10 file's bytes from the data set on; all of them if it has no preamble."""
    if part10[128:132] != b"DICM":
        return part10
    return part10[144 + int.from_bytes(part10[140:144], "little") :]


@asynccontextmanager
async def stock_scp(contexts, handlers=(), tls=None, roles=(None, None), **settings):
    """`contexts` maps abstract syntaxes to transfer syntaxes, or to None for the usual ones."""
    ae = AE("STOCK")
    for name, setting in settings.items():
        setattr(ae, name, setting)
    for abstract_syntax, syntaxes in contexts.items():
        ae.add_supported_context(abstract_syntax, syntaxes, *roles)
    server = ae.make_server((HOST, 0), ssl_context=tls, evt_handlers=list(handlers))
    ae._servers.append(server)

    def stop():
        for association in server.active_associations:
            association.join()
        server.shutdown()

    async with anyio.create_task_group() as tasks:
        tasks.start_soon(anyio.to_thread.run_sync, server.serve_forever, 0.01)
        try:
            yield Peer("STOCK", HOST, server.server_address[1])
        finally:
            with anyio.CancelScope(shield=True):
                await anyio.to_thread.run_sync(stop)


def keep_answers_from_reactor(association):
    """pynetdicom pauses its reactor thread too loosely, so it can swallow a quick answer."""
    get_msg = association.dimse.get_msg
    association.dimse.get_msg = lambda block=False: get_msg(block) if block else (None, None)


async def stock_scu(server, contexts, work, **options):
    """Run `work(association)` on a stock association, release it and return the result."""

    def run():
        ae = AE("STOCK")
        for abstract_syntax, syntaxes in contexts.items():
            ae.add_requested_context(abstract_syntax, syntaxes)
        association = ae.associate(HOST, server.port, ae_title="SCP", **options)
        assert association.is_established
        keep_answers_from_reactor(association)
        try:
            return work(association)
        finally:
            association.release()
            assert association.is_released

    return await anyio.to_thread.run_sync(run)
