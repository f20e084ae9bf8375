"""Plans and records for these tests, and ways to bend files with pydicom as vendors do."""

import io
import itertools
import warnings
from pathlib import Path

import pydicom
from pydicom.data import get_testdata_file
from pydicom.dataelem import RawDataElement
from pydicom.tag import Tag

from protocols import InstanceRef, Patient, rt
from tests.support.environment import VENDOR_PLANS, vendor_file

PATIENT = Patient("PHANTOM-1", "PHANTOM^ONE", "20000101", "O")
EVERY_PLAN = [*VENDOR_PLANS, "rtplan.dcm", "photon phantom", "ion phantom"]

_serial = itertools.count(1)


def plan_file(name):
    if name == "rtplan.dcm":
        return Path(get_testdata_file(name, download=False))
    return rt.phantom_plan(ion="ion" in name) if "phantom" in name else vendor_file(name)


def dataset(source):
    content = source if isinstance(source, bytes) else source.read_bytes()
    return pydicom.dcmread(io.BytesIO(content), force=True)


def edited(source, change, **write_options):
    """The file after `change(dataset)`, which may break any rule."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        changed = dataset(source)
        change(changed)
        buffer = io.BytesIO()
        pydicom.dcmwrite(buffer, changed, **write_options)
    return buffer.getvalue()


def put(item, keyword, raw):
    """Give an element exactly these bytes."""
    raw += b" " * (len(raw) % 2)
    item[keyword] = RawDataElement(Tag(keyword), None, len(raw), raw, 0, True, True)


def drop(item, *keywords):
    for keyword in keywords:
        del item[keyword]


def plan_of(*metersets, unit="MU"):
    beams = tuple(rt.Beam(n, f"B{n}", meterset, unit) for n, meterset in enumerate(metersets, 1))
    ref = InstanceRef("1.2.840.10008.5.1.4.1.1.481.5", "1.2.3", "1.2.4", "1.2.5")
    return rt.Plan(ref, PATIENT, "Plan", fraction_groups=(rt.FractionGroup(1, 10, beams),))


def item(beam, start, end, **changes):
    values = {
        "fraction": 3,
        "start_meterset": start,
        "end_meterset": end,
        "delivered_meterset": end - start,
        "continuation": start > 0,
    }
    return rt.DeliveredBeam(beam, **values | changes)


def salvaged(beam, meterset, continuation):
    return rt.DeliveredBeam(beam, 3, delivered_meterset=meterset, continuation=continuation)


def record(*items, **changes):
    ref = InstanceRef("1.2.840.10008.5.1.4.1.1.481.4", f"1.2.9.{next(_serial)}")
    values = {"ref": ref, "patient": PATIENT, "plan_uid": "1.2.3", "beams": items}
    return rt.Record(**values | changes)


def instruction_of(*tasks, omitted=()):
    ref = InstanceRef("1.2.840.10008.5.1.4.34.7", "1.2.6")
    return rt.Instruction(ref, PATIENT, "1.2.3", tasks, omitted)


def resume(beam, start, end):
    return rt.BeamTask(beam, 3, True, start, end, unit="MU")
