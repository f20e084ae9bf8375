import pytest
from pynetdicom import evt, register_uid, sop_class
from pynetdicom.service_class_n import ProcedureStepServiceClass

from protocols.dpdw import ACTUALS_CONTEXT, Actuals, ActualsProvider, read_actuals
from protocols.net import Link, serve
from tests.protocols.ups.samples import dataset, refused
from tests.protocols.ups.stock import stock_scp, stock_scu

SOP_CLASS = "2.25.87413859310658046257556185327808657712"
INSTANCE = "2.25.208277208068828892856905755057509819133"
POSITIONS = Actuals(181.5, 0, -1.25, 950, 12, 0.5, -1.5)
ON_THE_WIRE = dataset(
    GantryAngle="181.5",
    PatientSupportAngle="0",
    TableTopLateralPosition="-1.25",
    TableTopLongitudinalPosition="950",
    TableTopVerticalPosition="12",
    TableTopPitchAngle=0.5,
    TableTopRollAngle=-1.5,
)


def test_merging_adds_what_is_known_even_zero():
    machine, couch = Actuals(gantry_deg=90, support_deg=5), Actuals(support_deg=0, roll_deg=1)
    assert machine.merged(couch) == Actuals(gantry_deg=90, support_deg=0, roll_deg=1)


async def test_a_stock_device_reads_our_actuals():
    async def get(caller):
        return POSITIONS

    async with (
        serve("TMS", "127.0.0.1", 0, [ActualsProvider(get)]) as server,
        stock_scu(server.port, [SOP_CLASS]) as scu,
    ):
        assert (await scu.send("n_get", [], SOP_CLASS, INSTANCE))[1] == ON_THE_WIRE
        _, gantry = await scu.send("n_get", [0x300A011E, 0x300A0120], SOP_CLASS, INSTANCE)
        assert gantry == dataset(GantryAngle="181.5")
        assert await scu.status("n_get", [], SOP_CLASS, "1.2") == 0x0112
        assert await scu.status("n_set", gantry, SOP_CLASS, INSTANCE) == 0x0211


@pytest.fixture(scope="module")
def known_to_pynetdicom():
    if not hasattr(sop_class, "DeviceActuals"):
        register_uid(SOP_CLASS, "DeviceActuals", ProcedureStepServiceClass)


@pytest.mark.usefixtures("known_to_pynetdicom")
async def test_we_read_a_stock_devices_actuals():
    partial = dataset(TableTopPitchAngle=0.1, GantryAngle="")
    answers = iter([(0, ON_THE_WIRE), (0, partial), (0, None), (0x0110, None)])
    with stock_scp([SOP_CLASS], {evt.EVT_N_GET: lambda event: next(answers)}, "TDD") as peer:
        async with Link("TSM", peer, [ACTUALS_CONTEXT]) as link:
            assert await read_actuals(link) == POSITIONS
            assert await read_actuals(link) == Actuals(pitch_deg=0.1)
            assert await read_actuals(link) == Actuals()
            with refused(0x0110, "TDD at"):
                await read_actuals(link)
