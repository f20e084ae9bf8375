"""Steps in every state, and the data sets that a device would send about them."""

import struct
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import pytest
from pydicom import Dataset

from protocols import Code, InstanceRef, Patient
from protocols.net import Refused
from protocols.ups import Performed, State, Workitem, changes

NOW = datetime(2026, 3, 9, 10, 30, tzinfo=UTC)
LATER = NOW + timedelta(minutes=10)
UID = "1.2.3.1"
HOLDER, RIVAL = "2.25.1111", "2.25.2222"
TREAT = Code("121726", "DCM", "RT Treatment with Internal Verification")
LINAC1 = Code("LINAC1", "99IHERO2008", "First linac")
LINAC2 = Code("LINAC2", "99IHERO2008", "Second linac")
FAILURE = Code("110501", "DCM", "Equipment failure")
PATIENT = Patient("PH-1", "Phantom^Water", "20000101", "O")
PLAN = InstanceRef("1.2.840.10008.5.1.4.1.1.481.5", "1.2.9.1", "1.2.7", "1.2.8.1", "OST")
RECORD = InstanceRef("1.2.840.10008.5.1.4.1.1.481.4", "1.2.9.2", "1.2.7", "1.2.8.2", "OST")
PERFORMED = Performed(LINAC1, TREAT, NOW, LATER, (RECORD,))


def scheduled(uid=UID, **overrides):
    usual = {
        "code": TREAT,
        "label": "Fraction 1",
        "station": LINAC1,
        "patient": PATIENT,
        "study_uid": "1.2.7",
        "start": NOW,
        "inputs": [PLAN],
    }
    return Workitem.schedule(uid, **usual | overrides)


def in_state(state, uid=UID):
    """A step that HOLDER has brought to `state`. In progress, it is fit to be completed."""
    item = scheduled(uid)
    if state is not State.SCHEDULED:
        item, _ = item.change_state(State.IN_PROGRESS, HOLDER, NOW)
        item = item.set(changes(performed=PERFORMED), HOLDER, NOW)
    return item.change_state(state, HOLDER, NOW)[0] if state.is_final else item


@contextmanager
def refused(status, match=None):
    with pytest.raises(Refused, match=match) as caught:
        yield
    assert f"{caught.value.status:04X}" == f"{status:04X}"


def dataset(**values):
    result = Dataset()
    for keyword, value in values.items():
        setattr(result, keyword, value)
    return result


def code_dataset(code):
    return dataset(
        CodeValue=code.value, CodingSchemeDesignator=code.scheme, CodeMeaning=code.meaning
    )


def implicit(tag, value):
    """One element in implicit VR, packed by hand."""
    value += b" " * (len(value) % 2)
    return struct.pack("<HHI", tag >> 16, tag & 0xFFFF, len(value)) + value


def item_of(*elements):
    return implicit(0xFFFEE000, b"".join(elements))


def nested(depth):
    data = b""
    for _ in range(depth):
        data = implicit(0x0040A730, item_of(data))
    return data
