"""The SCP, as a machine written on stock pynetdicom sees it."""

import queue
from functools import partial

import pytest
from anyio import to_thread
from pydicom.tag import Tag
from pynetdicom import AE, evt
from pynetdicom.sop_class import RTConventionalMachineVerification, RTIonMachineVerification

from protocols import new_uid
from protocols.net import serve
from protocols.verification import VerificationProvider
from tests.protocols.net.peers import keep_answers_from_reactor
from tests.protocols.verification.plans import carbon_plan, item, photon_plan, positions, saved


def plain_plan():
    """Two beams of nothing but a gantry angle, jaws and leaves."""
    plan = photon_plan()
    del plan.PatientSetupSequence
    plan.BeamSequence = [
        item(
            BeamNumber=number,
            ReferencedToleranceTableNumber=2,
            ControlPointSequence=[
                item(
                    GantryAngle=180,
                    BeamLimitingDevicePositionSequence=positions(X=[-5, 5], MLCX=[-1, -2, 1, 2]),
                )
            ],
        )
        for number in (1, 2, 3)
    ]
    return plan


def settings(beam=1, gantry=180, index=0, leaves=(-1, -2, 1, 2), **general):
    point = item(
        ReferencedControlPointIndex=index,
        GantryAngle=gantry,
        BeamLimitingDevicePositionSequence=positions(X=[-5, 5], MLCX=list(leaves)),
    )
    counts = {f"NumberOf{kind}": 0 for kind in ("Wedges", "Compensators", "Boli", "Blocks")}
    general = {"SpecifiedPrimaryMeterset": 200, "NumberOfControlPoints": 1, **counts, **general}
    return item(
        GeneralMachineVerificationSequence=[item(ReferencedBeamNumber=beam, **general)],
        ConventionalMachineVerificationSequence=[
            item(ConventionalControlPointVerificationSequence=[point])
        ],
    )


class Machine:
    """Each method blocks, as pynetdicom's do."""

    def __init__(self, port, plan, ae_title="TDD", sop_class=RTConventionalMachineVerification):
        self.plan, self.uid, self.sop_class = plan, new_uid(), sop_class
        self.events = queue.Queue()
        ae = AE(ae_title)
        ae.add_requested_context(sop_class)
        handlers = [(evt.EVT_N_EVENT_REPORT, self._on_event), (evt.EVT_PDU_SENT, self._on_sent)]
        self._unanswered = []
        self.association = ae.associate("127.0.0.1", port, ae_title="MPV", evt_handlers=handlers)
        keep_answers_from_reactor(self.association)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.association.release()

    def _on_event(self, event):
        assert event.request.AffectedSOPInstanceUID == self.uid
        status = event.event_information.get("TreatmentVerificationStatus")
        self._unanswered.append((event.event_type, status))
        return 0, None

    def _on_sent(self, _):
        while self._unanswered:
            self.events.put(self._unanswered.pop(0))

    def create(self, uid=None, plan_uid=None, **attributes):
        reference = item(
            ReferencedSOPClassUID=self.plan.SOPClassUID,
            ReferencedSOPInstanceUID=plan_uid or self.plan.SOPInstanceUID,
        )
        ds = item(**{"ReferencedRTPlanSequence": [reference], "PatientID": "PHANTOM", **attributes})
        return self.association.send_n_create(ds, self.sop_class, uid or self.uid)[0].Status

    def set(self, ds):
        return self.association.send_n_set(ds, self.sop_class, self.uid)[0].Status

    def action(self, type_id=1):
        return self.association.send_n_action(None, type_id, self.sop_class, self.uid)[0].Status

    def get(self, *tags):
        status, ds = self.association.send_n_get(list(tags), self.sop_class, self.uid)
        return ds if status.Status == 0 else status.Status

    def delete(self):
        return self.association.send_n_delete(self.sop_class, self.uid).Status

    def verify(self):
        """The events that an N-ACTION brings, up to Done."""
        assert self.action() == 0
        events = [self.events.get(timeout=10)]
        while events[-1][0] != 2:
            events.append(self.events.get(timeout=10))
        return events


@pytest.fixture
def run(tmp_path):
    """Serve a plan, and run a blocking script that is given a way to connect."""

    async def run(script, plan=None, **options):
        plan = plan or plain_plan()
        paths = {plan.SOPInstanceUID: saved(tmp_path, plan)}

        async def find_plan(ref):
            return paths.get(ref.sop_instance_uid)

        provider = VerificationProvider(find_plan, **options)
        async with serve("MPV", "127.0.0.1", 0, [provider]) as server:
            await to_thread.run_sync(script, partial(Machine, server.port, plan))

    return run


async def test_a_beam_fails_is_adjusted_and_passes(run):
    def script(connect):
        with connect() as machine:
            assert machine.create() == 0
            assert machine.set(settings(leaves=(-1, -2, 1, 4))) == 0
            assert machine.verify() == [(2, "NOT_VERIFIED")]
            result = machine.get()
            (failed,) = result.FailedAttributesSequence
            assert (failed.SelectorAttribute, failed.SelectorValueNumber) == (0x300A011C, 4)
            assert failed.SelectorSequencePointer == [0x00741044, 0x0074104C, 0x300A011A]
            assert failed.SelectorSequencePointerItems == [1, 1, 2]
            assert (result.PatientID, result.ReferencedFractionGroupNumber) == ("PHANTOM", 1)

            assert machine.set(settings(gantry=180.9)) == 0
            assert machine.verify() == [(2, "VERIFIED")]
            result = machine.get(
                Tag("FailedAttributesSequence"), Tag("TreatmentVerificationStatus")
            )
            assert [element.value for element in result] == [[], "VERIFIED"]

            assert machine.delete() == 0
            after = machine.get(), machine.action(), machine.set(settings()), machine.delete()
            assert after == (0xC112, 0xC112, 0x0112, 0x0112)

    await run(script)


async def test_an_override_is_listed_and_lasts_only_for_that_value_of_that_beam(run):
    answers = [("Physicist^Duty", "Collision"), None, None]

    async def ask_operator(beam, failures):
        answer = answers.pop(0)
        return [failure.override(*answer) for failure in failures] if answer else []

    def script(connect):
        with connect() as machine:
            machine.create()
            machine.set(settings(gantry=185))
            assert machine.verify() == [(1, None), (2, "VERIFIED_OVR")]
            result = machine.get()
            (override,) = result.OverriddenAttributesSequence
            assert override.SelectorAttribute == Tag("GantryAngle")
            assert (override.OperatorsName, override.OverrideReason) == (
                "Physicist^Duty",
                "Collision",
            )
            assert result.FailedAttributesSequence == []

            machine.set(settings(gantry=185))
            assert machine.verify() == [(2, "VERIFIED_OVR")]
            machine.set(settings(beam=2, gantry=185))
            assert machine.verify()[-1] == (2, "NOT_VERIFIED")
            machine.set(settings(gantry=185))
            assert machine.verify()[-1] == (2, "NOT_VERIFIED")

    await run(script, ask_operator=ask_operator)


async def test_nothing_set_is_not_verified_and_cannot_be_overridden(run):
    async def override_all(beam, failures):
        return [failure.override("Physicist", "Why not") for failure in failures]

    def script(connect):
        with connect() as machine:
            machine.create()
            assert machine.verify() == [(2, "NOT_VERIFIED")]
            machine.set(settings())
            assert machine.set(item(GeneralMachineVerificationSequence=[])) == 0
            assert machine.verify() == [(2, "NOT_VERIFIED")]
            assert machine.action(2) == 0x0123

    await run(script, ask_operator=override_all)


async def test_a_refused_set_has_its_status_and_withdraws_the_last_verdict(run):
    two_items, forged = settings(), settings()
    two_items.GeneralMachineVerificationSequence.append(item())
    forged.TreatmentVerificationStatus = "VERIFIED"

    def script(connect):
        with connect() as machine:
            machine.create()
            for ds, status in [
                (settings(beam=3), 0xC224),
                (settings(BeamLimitingDeviceLeafPairsSequence=positions(IRIS=[0, 0])), 0xC225),
                (settings(RecordedWedgeSequence=[item(WedgeNumber=1)]), 0xC226),
                (settings(index=1), 0x0106),
                (settings(index=-1), 0x0106),
                (settings(index=None), 0x0120),
                (two_items, 0x0106),
                (forged, 0x0106),
                (item(IonMachineVerificationSequence=[]), 0x0120),
            ]:
                machine.set(settings())
                assert machine.get().TreatmentVerificationStatus == "VERIFIED"
                assert machine.set(ds) == status
                assert machine.get().TreatmentVerificationStatus == "NOT_VERIFIED"

    await run(script)


async def test_a_count_of_accessories_that_are_not_listed_fails(run):
    def script(connect):
        with connect() as machine:
            machine.create()
            machine.set(settings(NumberOfWedges=1))
            (failed,) = machine.get().FailedAttributesSequence
            assert failed.SelectorAttribute == Tag("NumberOfWedges")

    await run(script)


async def test_create_has_the_statuses_of_the_standard(run):
    plan = plain_plan()
    plan.FractionGroupSequence.append(item(FractionGroupNumber=2, NumberOfBeams=0))

    def script(connect):
        with connect() as machine:
            assert machine.create(plan_uid="1.2.3") == 0xC227
            assert machine.create(ReferencedFractionGroupNumber=3) == 0xC221
            assert machine.create(ReferencedFractionGroupNumber=2) == 0xC222
            assert machine.create() == 0x0120
            assert machine.create(ReferencedFractionGroupNumber=1, PatientID="") == 0x0120
            assert machine.create(ReferencedFractionGroupNumber=1, PatientID="OTHER") == 0x0106
            assert machine.create(ReferencedFractionGroupNumber=1) == 0
            assert machine.create(ReferencedFractionGroupNumber=1) == 0x0111
            assert machine.create(new_uid(), ReferencedFractionGroupNumber=1) == 0xC223

    await run(script, plan)


async def test_an_ion_plan_needs_the_ion_class(run):
    def script(connect):
        with connect() as machine:
            assert machine.create() == 0x0106
        with connect(sop_class=RTIonMachineVerification) as machine:
            assert machine.create() == 0
            assert machine.get().IonMachineVerificationSequence == []

    await run(script, carbon_plan())


async def test_an_instance_outlives_its_association_but_locks_nobody_out(run):
    def script(connect):
        with connect() as first:
            first.create()
            first.set(settings())
        with connect() as again, connect("OTHER") as other:
            again.uid = other.uid = first.uid
            assert again.verify() == [(2, "VERIFIED")]
            assert other.get() == 0xC112
        with connect() as restarted:
            assert restarted.create() == 0

    await run(script)


async def test_verifications_left_behind_make_room_for_new_machines(run, monkeypatch):
    monkeypatch.setattr("protocols.verification._provider._MAX_MACHINES", 1)

    def script(connect):
        with connect("SECOND") as second:
            with connect("FIRST") as first:
                assert (first.create(), second.create()) == (0, 0x0213)
            assert second.create() == 0

    await run(script)
