"""A polling machine against a TMS of stock pynetdicom, with the habits that real ones have."""

import threading

import pytest
from anyio import to_thread
from pydicom import Dataset
from pynetdicom import AE, evt
from pynetdicom.sop_class import UnifiedProcedureStepPull

from actors import Peer, run_device
from protocols.dpdw import codes
from tests.actors.bench import HOST, Linac


class TerseTms:
    """It takes only Pull, leaves out what it can, ignores query keys, and answers N-SET FF00."""

    def __init__(self, item):
        sparse = item.published.without(
            "InputReadinessState", "ScheduledProcedureStepStartDateTime", "StudyInstanceUID"
        )
        self.step = sparse.to_dataset()
        self.actions, self.updates = [], []
        self.completed = threading.Event()

    def find(self, event):
        yield 0xFF00, self.step

    def act(self, event):
        self.actions.append(event.action_information)
        self.step.ProcedureStepState = event.action_information.ProcedureStepState
        if self.step.ProcedureStepState == "COMPLETED":
            self.completed.set()
        return 0x0000, Dataset()

    def update(self, event):
        self.updates.append(event.modification_list)
        return 0xFF00, None


@pytest.fixture
async def tms(bench):
    (treat,) = await bench.schedule(codes.TREAT)
    terse, entity = TerseTms(treat), AE("TMS")
    entity.add_supported_context(UnifiedProcedureStepPull)
    handlers = [
        (evt.EVT_C_FIND, terse.find),
        (evt.EVT_N_ACTION, terse.act),
        (evt.EVT_N_SET, terse.update),
    ]
    server = entity.start_server((HOST, 0), block=False, evt_handlers=handlers)
    terse.peer = Peer("TMS", HOST, server.server_address[1])
    yield terse
    await to_thread.run_sync(entity.shutdown)


@pytest.mark.parametrize("profile", ["tdw2", "ipdw"])
async def test_a_terse_tms_gets_the_claim_the_progress_and_the_final_state(bench, tms, profile):
    archives = [bench.storage.peer, bench.desk.peer]
    config = bench.config(profile=profile, tsm=tms.peer, storage=archives, poll_s=0.5)
    async with run_device(config, linac := Linac()):
        assert await to_thread.run_sync(tms.completed.wait, 60)
    assert [action.ProcedureStepState for action in tms.actions] == ["IN PROGRESS", "COMPLETED"]
    assert len({sent.TransactionUID for sent in (*tms.actions, *tms.updates)}) == 1
    progress = [u.ProcedureStepProgressInformationSequence[0] for u in tms.updates]
    assert (progress[0].ProcedureStepProgress, progress[-1].ProcedureStepProgress) == (0, 100)
    (performed,) = tms.updates[-1].UnifiedProcedureStepPerformedProcedureSequence
    (output,) = performed.OutputInformationSequence
    assert output.DICOMRetrievalSequence[0].RetrieveAETitle == "OST"
    assert output.ReferencedSOPSequence[0].ReferencedSOPInstanceUID in bench.storage.folder
    assert len(linac.ons) == 3
