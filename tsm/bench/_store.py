"""A CT series stored to the TSM, and to pynetdicom's storescp."""

import os
from pathlib import Path
from statistics import median

import anyio

from protocols.dpdw import Role
from protocols.net import Link, Peer, Unreachable
from tsm.bench._department import Bench, department
from tsm.bench._end import Device
from tsm.bench._processes import free_port, program
from tsm.bench._wire import Route
from tsm.bench.results import BenchError, Evidence, Findings, Target

_ROUNDS = 5
_PATIENCE_S = 120
_LOOK_EVERY_S = 0.1


async def store(bench: Bench) -> Findings:
    """The TSM also syncs, journals and forwards each slice. What either leaves to do after its
    last answer is done before the other's turn."""
    ct_slice, slices = bench.templates.ct_slice, bench.counts.slices
    rounds = min(_ROUNDS, bench.counts.share(1000))
    rival = Peer("STORESCP", "127.0.0.1", free_port())
    its_folder = bench.folder / "storescp"
    options = "--bind-address", rival.host, "--output-directory", its_folder, "--quiet"

    async def send(route: Route) -> float:
        uids = bench.templates.slice_uids(slices)
        trip = await bench.monitor.call(Device.store, route, ct_slice, uids)
        if trip.status:
            raise BenchError(f"{route.called_ae} refused a slice with status {trip.status:04X}")
        return trip.taken_ms

    ours_ms, theirs_ms = [], []
    async with (
        program("pynetdicom", "storescp", rival.port, *options),
        department(bench, "store", rounds) as site,
        site.serving(),
    ):
        await _until_listening(rival)
        forwarded_before = (await bench.others.call(Device.received))["objects"]
        for station in site.stations:
            await site.treating(station)
            ours_ms.append(await send(site.route(Role.PPAS, ct_slice.sop_class_uid, station)))
            with anyio.move_on_after(_PATIENCE_S):
                while (await site.ask(f"/rooms/{station}"))["outbox"]:  # noqa: ASYNC110
                    await anyio.sleep(_LOOK_EVERY_S)
            theirs = Route("PPAS", rival.ae_title, rival.port, ct_slice.sop_class_uid)
            theirs_ms.append(await send(theirs))
            await anyio.to_thread.run_sync(_sync_files, its_folder)
        forwarded = (await bench.others.call(Device.received))["objects"] - forwarded_before
    name = f"C-STORE of {slices} slices, against storescp"
    return Findings(
        targets=[Target(name, "ms", median(ours_ms), 1, median(theirs_ms))],
        evidence=[
            Evidence("Series stored to each", rounds),
            Evidence("Size of a series", slices * len(ct_slice.data) / 1e6, "MB"),
            Evidence("Slices that the TSM also forwarded", forwarded),
        ],
    )


async def _until_listening(peer: Peer) -> None:
    with anyio.move_on_after(_PATIENCE_S):
        while True:
            try:
                async with Link("PPAS", peer) as link:
                    return await link.connect()
            except Unreachable:
                await anyio.sleep(_LOOK_EVERY_S)
    raise BenchError(f"pynetdicom's storescp did not start in {_PATIENCE_S} s")


def _sync_files(folder: Path) -> None:
    for path in folder.iterdir():
        with path.open("rb") as file:
            os.fsync(file)
