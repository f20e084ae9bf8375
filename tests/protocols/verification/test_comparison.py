import math
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom import dcmread
from pydicom.uid import DeflatedExplicitVRLittleEndian, ExplicitVRBigEndian, ExplicitVRLittleEndian

from protocols.net import IMPLICIT_VR
from protocols.ups import Attributes
from protocols.verification import Accessory, Limiter, MachineParameters, Tolerances
from protocols.verification import AccessoryKind as Kind
from protocols.verification._comparison import compare
from protocols.verification._messages import as_attributes, as_tree
from protocols.verification._plan import NotInPlan, ReferencePlan
from tests.protocols.rt import vendors
from tests.protocols.verification.plans import carbon_plan, photon_plan, saved
from tests.support.environment import VENDOR_PLANS, vendor_file


class Bench:
    """A plan, and a machine that stands as its first beam prescribes until it is changed."""

    def __init__(self, path):
        self.path = path
        self.plan = ReferencePlan(path)
        self.machine = MachineParameters.from_plan(path, 1)

    def failures(self, tolerances=None, machine=None, **changes):
        machine = replace(machine or self.machine, **changes)
        wire = as_attributes(as_tree(machine, self.plan.ion)).encode(IMPLICIT_VR)
        group = self.plan.group_of(machine.beam)
        prescription = self.plan.prescription(group, machine.beam, machine.control_point)
        return compare(
            prescription, Attributes.decode(wire, IMPLICIT_VR), tolerances or Tolerances()
        )

    def failed(self, *arguments, **changes):
        return [str(failure.selector) for failure in self.failures(*arguments, **changes)]

    def altering(self, kind, **changes):
        mounted = self.machine.accessories
        return tuple(replace(one, **changes) if one.kind is kind else one for one in mounted)

    def lacking(self, kind):
        return tuple(one for one in self.machine.accessories if one.kind is not kind)


@pytest.fixture(scope="module")
def photon(tmp_path_factory):
    return Bench(saved(tmp_path_factory.mktemp("plans"), photon_plan()))


@pytest.fixture(scope="module")
def carbon(tmp_path_factory):
    return Bench(saved(tmp_path_factory.mktemp("plans"), carbon_plan()))


def limiters(jaws=(-50, 40), leaves=(-10, -20, 10, 20)):
    return Limiter("ASYMX", jaws), Limiter("MLCX", leaves)


@pytest.mark.parametrize("name", VENDOR_PLANS)
def test_vendor_beams_pass_as_pydicom_reads_them_and_fail_when_turned(name):
    bench, plan = Bench(vendor_file(name)), dcmread(vendor_file(name), force=True)
    beams = plan.get("BeamSequence") or plan.IonBeamSequence
    for beam in (beams[0], beams[-1]):
        first = (beam.get("ControlPointSequence") or beam.IonControlPointSequence)[0]
        machine = MachineParameters.from_plan(bench.path, int(beam.BeamNumber))
        assert (machine.gantry_deg, machine.energy_mev) == pytest.approx(
            (first.GantryAngle, first.NominalBeamEnergy)
        )
        assert [one.positions_mm for one in machine.limiters] == [
            pytest.approx(list(one.LeafJawPositions))
            for one in first.get("BeamLimitingDevicePositionSequence", [])
        ]
        assert bench.failed(machine=machine) == []
        assert bench.failed(machine=machine, gantry_deg=machine.gantry_deg + 3) == ["GantryAngle"]


def test_the_interrupted_proton_beam_resumes_in_its_own_energy_layer():
    path = vendor_file("ion-plan.dcm")
    bench, points = Bench(path), dcmread(path).IonBeamSequence[0].IonControlPointSequence
    machine = MachineParameters.from_plan(path, 1, start_meterset=4294.664)
    start, end = points[machine.control_point], points[machine.control_point + 1]
    assert start.CumulativeMetersetWeight * 2 <= 4294.664 < end.CumulativeMetersetWeight * 2
    assert bench.failed(machine=machine) == []
    assert bench.failed(machine=machine, energy_mev=125.217) == ["NominalBeamEnergy"]
    assert bench.failed(machine=machine, snout_mm=200) == ["SnoutPosition"]


@pytest.mark.parametrize(("meterset", "index"), [(0, 0), (49.9, 0), (50, 1), (120, 2), (200, 2)])
def test_a_continuation_starts_at_the_last_control_point_reached(photon, meterset, index):
    machine = MachineParameters.from_plan(photon.path, 1, start_meterset=meterset)
    assert (machine.control_point, machine.meterset) == (index, 200)


def test_each_value_and_each_device_is_inherited_until_it_changes(photon):
    later = {
        "control_point": 2,
        "gantry_deg": 20,
        "limiters": limiters(leaves=(-5, -6, 5, 6)),
        "accessories": photon.altering(Kind.WEDGE, setting="OUT"),
    }
    assert photon.failed(**later) == []
    assert photon.failed(
        **later | {"collimator_deg": 0, "limiters": limiters((0, 40), (-5, -6, 5, 6))}
    ) == [
        "BeamLimitingDeviceAngle",
        "BeamLimitingDevicePositionSequence[1].LeafJawPositions[1]",
    ]


def test_a_relative_table_position_is_not_taken_for_an_absolute_one(photon):
    machine = MachineParameters.from_plan(photon.path, 1, start_meterset=50)
    assert photon.failed(machine=machine, lateral_mm=-80) == []


@given(tenths=st.integers(-1800, 1800), turns=st.integers(-1, 1))
def test_angles_are_compared_the_short_way_round(photon, tenths, turns):
    failed = photon.failed(gantry_deg=359.8 + tenths / 10 + 360 * turns)
    assert failed == (["GantryAngle"] if abs(tenths) > 10 else [])


@pytest.mark.parametrize(
    ("changes", "failed"),
    [
        ({"support_deg": 360}, []),
        ({"support_deg": 0.01}, ["PatientSupportAngle"]),
        ({"collimator_deg": 30.5}, []),
        ({"collimator_deg": 30.51}, ["BeamLimitingDeviceAngle"]),
        ({"vertical_mm": 102}, []),
        ({"vertical_mm": 460}, ["TableTopVerticalPosition"]),
        ({"meterset": 200.1}, []),
        ({"meterset": 200.2}, ["SpecifiedPrimaryMeterset"]),
        ({"energy_mev": 10}, ["NominalBeamEnergy"]),
        ({"meterset_per_minute": 400}, ["DoseRateSet"]),
        ({"radiation_type": "ELECTRON"}, ["RadiationType"]),
        ({"machine_name": "LINAC2"}, ["TreatmentMachineName"]),
        ({"gantry_direction": "CC"}, ["GantryRotationDirection"]),
        ({"support_direction": "CW"}, ["PatientSupportRotationDirection"]),
        ({"pitch_deg": math.nan}, ["TableTopPitchAngle"]),
        ({"roll_deg": math.inf}, ["TableTopRollAngle"]),
    ],
)
def test_the_plans_table_applies_and_the_configured_tolerances_elsewhere(photon, changes, failed):
    assert photon.failed(**changes) == failed


def test_configured_tolerances_never_loosen_the_plans(photon):
    loose = Tolerances(angle_deg=10)
    assert photon.failed(loose, gantry_deg=5, collimator_deg=35) == ["GantryAngle"]


@pytest.mark.parametrize("value", [-1, math.nan, math.inf])
def test_a_tolerance_must_be_a_number(value):
    with pytest.raises(ValueError, match="leaf_mm"):
        Tolerances(leaf_mm=value)


@pytest.mark.parametrize(
    ("changes", "failed"),
    [
        ({"gantry_deg": None}, ["GantryAngle"]),
        ({"gantry_direction": ""}, ["GantryRotationDirection"]),
        ({"meterset": None}, ["SpecifiedPrimaryMeterset"]),
        ({"pitch_deg": None}, ["TableTopPitchAngle"]),
        ({"limiters": ()}, ["BeamLimitingDevicePositionSequence"] * 2),
        ({"roll_deg": None, "support_direction": "", "meterset_per_minute": None}, []),
    ],
)
def test_what_the_plan_prescribes_must_be_sent(photon, changes, failed):
    assert photon.failed(**changes) == failed


def test_a_failed_leaf_is_named_where_the_machine_put_it(photon):
    moved = limiters(jaws=(-53, 40), leaves=(-10, -20, 11.5, 20))
    (failure,) = photon.failures(limiters=moved[::-1])
    assert str(failure) == (
        "BeamLimitingDevicePositionSequence[1].LeafJawPositions[3] is 11.5; "
        "the plan has 10 within 1"
    )


def test_a_bank_of_another_size_fails_whole(photon):
    assert photon.failed(limiters=limiters(leaves=(-10, 10))) == [
        "BeamLimitingDeviceLeafPairsSequence[2].NumberOfLeafJawPairs",
        "BeamLimitingDevicePositionSequence[2].LeafJawPositions",
    ]


def test_a_device_sent_twice_cannot_hide_behind_its_right_copy(photon):
    twice = (*limiters(), Limiter("ASYMX", (-200, 200)))
    assert "BeamLimitingDevicePositionSequence" in photon.failed(limiters=twice)


@pytest.mark.parametrize(
    ("kind", "changes", "failed"),
    [
        (Kind.WEDGE, {"orientation_deg": 270}, "RecordedWedgeSequence[1].WedgeOrientation"),
        (Kind.WEDGE, {"angle_deg": 45}, "RecordedWedgeSequence[1].WedgeAngle"),
        (Kind.WEDGE, {"setting": "OUT"}, "WedgePositionSequence[1].WedgePosition"),
        (Kind.BLOCK, {"code": "42"}, "RecordedBlockSequence[1].AccessoryCode"),
        (Kind.BLOCK, {"code": ""}, "RecordedBlockSequence[1].AccessoryCode"),
        (Kind.COMPENSATOR, {"id": "C2"}, "RecordedCompensatorSequence[1].CompensatorID"),
        (Kind.APPLICATOR, {"id": "A15"}, "ApplicatorSequence[1].ApplicatorID"),
        (
            Kind.FIXATION,
            {"code": "M2"},
            "PatientSetupSequence[1].FixationDeviceSequence[1].AccessoryCode",
        ),
    ],
)
def test_a_wrong_accessory_fails(photon, kind, changes, failed):
    assert photon.failed(accessories=photon.altering(kind, **changes)) == [failed]


def test_accessories_may_come_in_any_order(photon):
    assert photon.failed(accessories=photon.machine.accessories[::-1]) == []


def test_every_kind_of_accessory_is_missed_when_it_is_absent(photon, carbon):
    proton, checked = Bench(vendor_file("ion-plan.dcm")), set()
    for bench in (photon, carbon, proton):
        assert bench.failed() == []
        for kind in {accessory.kind for accessory in bench.machine.accessories}:
            assert bench.failed(accessories=bench.lacking(kind)), kind
            checked.add(kind)
    assert checked == set(Kind)


def test_an_unplanned_applicator_fails(carbon):
    extra = (*carbon.machine.accessories, Accessory(Kind.APPLICATOR, id="A1"))
    assert carbon.failed(accessories=extra) == ["ApplicatorSequence"]


def test_a_device_that_the_beam_lacks_is_refused(photon):
    for changes, status in [
        ({"accessories": photon.altering(Kind.BLOCK, number=5)}, 0xC226),
        ({"limiters": (Limiter("MLCY", (0, 0)),)}, 0xC226),
        ({"limiters": (Limiter("IRIS", (0, 0)),)}, 0xC225),
    ]:
        with pytest.raises(NotInPlan) as caught:
            photon.failures(**changes)
        assert caught.value.status == status


def test_ion_settings_are_compared(carbon):
    assert carbon.failed(snout_mm=305, meterset=200.2) == []
    assert carbon.failed(snout_mm=306, meterset=200.3, charge_state=5, scan_mode="NONE") == [
        "SpecifiedPrimaryMeterset",
        "ScanMode",
        "RadiationChargeState",
        "SnoutPosition",
    ]
    for kind, changes, keyword in [
        (Kind.SNOUT, {"id": "S2"}, "SnoutID"),
        (Kind.RANGE_SHIFTER, {"setting": "OUT"}, "RangeShifterSetting"),
        (Kind.RANGE_MODULATOR, {"gating_stop": 201}, "RangeModulatorGatingStopValue"),
        (Kind.WEDGE, {"thin_edge_mm": -14}, "WedgeThinEdgePosition"),
    ]:
        (failure,) = carbon.failures(accessories=carbon.altering(kind, **changes))
        assert failure.selector.keyword == keyword


def test_a_conventional_machine_cannot_send_an_ion_accessory(photon):
    with pytest.raises(ValueError, match="no snout"):
        photon.failures(accessories=(Accessory(Kind.SNOUT),))


@pytest.mark.parametrize(
    "syntax", [ExplicitVRLittleEndian, ExplicitVRBigEndian, DeflatedExplicitVRLittleEndian]
)
def test_a_plan_reads_the_same_in_any_transfer_syntax(photon, tmp_path, syntax):
    assert MachineParameters.from_plan(saved(tmp_path, photon_plan(), syntax), 1) == photon.machine


def test_a_bad_plan_or_beam_is_one_clear_error(photon, tmp_path):
    with pytest.raises(ValueError, match="No fraction group has beam 3"):
        MachineParameters.from_plan(photon.path, 3)
    for content in (b"", b"plain text", photon.path.read_bytes()[:-30]):
        (tmp_path / "bad.dcm").write_bytes(content)
        with pytest.raises(ValueError, match=r"bad\.dcm"):
            MachineParameters.from_plan(tmp_path / "bad.dcm", 1)


@pytest.mark.parametrize("kind", [vendors.halcyon, vendors.two_layers_of_one_type])
@pytest.mark.parametrize("layer", [2, 3])
def test_each_layer_of_leaves_is_verified(tmp_path, kind, layer):
    (path := tmp_path / "plan.dcm").write_bytes(vendors.plan_like(kind))
    bench = Bench(path)
    devices = list(bench.machine.limiters)
    assert ([len(one.positions_mm) for one in devices], bench.failed()) == ([2, 2, 56, 58], [])
    devices[layer] = replace(devices[layer], positions_mm=(0, *devices[layer].positions_mm[1:]))
    (failure,) = bench.failures(limiters=tuple(devices))
    assert (failure.selector.value_number, failure.selector.path[-1][1]) == (1, layer + 1)


def test_leaves_that_the_service_cannot_carry_are_refused_and_not_passed_over(tmp_path):
    plan = photon_plan()
    plan.BeamSequence[0].EnhancedRTBeamLimitingDeviceDefinitionFlag = "YES"
    with pytest.raises(NotInPlan, match="enhanced beam limiting devices") as refusal:
        Bench(saved(tmp_path, plan))
    assert refusal.value.status == 0xC225
