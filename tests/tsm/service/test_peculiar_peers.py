"""What real systems have been seen to send, through the whole service."""

import pytest
from pydicom import DataElement, config, uid
from pynetdicom import evt

from tests.support import stock
from tests.support import stock_data as data
from tests.support.service_process import Declined


def test_names_are_shown_and_served_correctly_in_any_character_set(plain):
    for number, (character_set, name) in enumerate(
        [
            (None, "Fantôme^Süd"),
            ("ISO_IR 192", "Фантом^Łódź"),
            (["", "ISO 2022 IR 87"], "Mokei^Ichi=模型^一"),
        ]
    ):
        plan = data.plan(f"PHANTOM-{number}", name if character_set else name.encode("latin-1"))
        if character_set:
            plan.SpecificCharacterSet = character_set
        booking = plain.book(plan=plan)
        assert plain.tsm.open(plan.PatientID).patient.name == name
        served = plain.tdd.get(plain.tdd.take())
        assert (served.PatientName, bool(served.SpecificCharacterSet)) == (name, True)
        plain.complete(booking)
        assert plain.reported().session.notices == ()


@pytest.mark.filterwarnings("ignore:Invalid value for VR", "ignore:The value length")
def test_spelling_placeholders_and_long_decimals_block_nothing_but_another_value_does(plain):
    plan = data.plan(name="PHANTOM^QUILLON^^^")
    dose = plan.FractionGroupSequence[0].ReferencedBeamSequence[1]
    dose.add(DataElement("BeamMeterset", "DS", "27.118404652023917", validation_mode=config.IGNORE))
    plan.PatientBirthDate, plan.PatientSex = "UNKNOWN", "ANON"
    booking = plain.book(plan=plan)
    booking.instruction.update({"PatientBirthDate": "", "PatientSex": ""})
    plain.tms.steps[booking.treat].PatientName = "Phantom^Quillon"
    assert plain.tsm.open().beams[1].planned == pytest.approx(27.118404652023917)
    assert plain.tdd.inputs(plain.tdd.take())[uid.RTPlanStorage] == plan
    plain.tdd.finish(booking.treat, percent=0, reason="Only looking")
    plain.reported()

    other = plain.book()
    other.instruction.PatientBirthDate = "19990101"
    (step,) = plain.tsm.open().steps
    assert (step.ready, step.needs_decision) == (False, True)


def test_a_move_that_ends_with_a_warning_and_brings_nothing_opens_nothing(build):
    site = build({"TDD": "tdd"})

    def move_nothing(event):
        yield from (
            (stock.HOST, site.ports["TSM"], {"contexts": site.ost.ae.supported_contexts}),
            1,
        )
        yield 0xB000, data.dataset(FailedSOPInstanceUIDList=[])

    site.ost.handlers.append((evt.EVT_C_MOVE, move_nothing))
    booking = site.start().book()
    with pytest.raises(Declined, match=f"503 .*{booking.plan.SOPInstanceUID}"):
        site.tsm.open()
    assert site.tms.state(booking.treat) == "SCHEDULED"


def test_a_polling_machine_names_its_beam_in_any_form_and_its_monitor_hears(build):
    site = build()
    site.entries["TDD"]["profile"] = "tdw2"
    booking = site.start().book(plan=data.plan(metersets={1: 10.0, 2: 10.0, 3: 10.0}))
    site.tsm.open()
    tdd, treat = site.tdd, booking.treat

    def poll():
        station = data.dataset(CodeValue="LINAC1", CodingSchemeDesignator="", CodeMeaning="")
        keys = {"ProcedureStepState": "SCHEDULED", "ScheduledStationNameCodeSequence": [station]}
        return [step.SOPInstanceUID for step in tdd.find(**keys)]

    assert poll() == []
    site.ppms.take()
    assert poll() == [treat]
    claim = data.dataset(ProcedureStepState="IN PROGRESS", TransactionUID=tdd.transaction_uid)
    assert tdd.association.send_n_action(claim, 1, stock.PULL, treat)[0].Status == 0

    misprinted, as_text = data.progress(30, 2), data.progress(60)
    information = misprinted.ProcedureStepProgressInformationSequence[0]
    (number,) = information.ProcedureStepProgressParametersSequence
    number.ValueType, number.ConceptNameCodeSequence[0].CodeValue = "NUM", "201804"
    named = data.dataset(
        ValueType="TEXT", ConceptNameCodeSequence=[data.code("121700", "DCM")], TextValue="3"
    )
    performed = data.dataset(PerformedProcessingParametersSequence=[named])
    as_text.UnifiedProcedureStepPerformedProcedureSequence = [performed]
    for beam, update in enumerate((data.progress(1, 1.0), misprinted, as_text), 1):
        update.RequestedSOPInstanceUID = treat
        assert tdd.set(treat, update) == 0, tdd.comment
        site.ppms.expect(3, treat, BEAM_STATE="ACTIVATED", **{"2018004": beam})
        site.tms.wait(
            lambda beam=beam: data.signals_in(site.tms.steps[treat]).get("2018004") == beam
        )
    assert not site.tsm.room().session.gate.gated
    assert tdd.events == []


@pytest.mark.parametrize("granted", [True, False])
def test_events_arrive_whether_the_device_grants_or_refuses_the_scp_role(build, granted):
    site = build({"TDD": "tdd"})
    site.tdd.ae.add_supported_context(stock.EVENT, scu_role=True, scp_role=granted)
    site.start().begin()
    assert [event.type for event in site.tdd.events] == [4, 1, 1, 5]
