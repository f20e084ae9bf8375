"""Small objects to store, and ways to look at them that use none of our code."""

import io
import struct

import anyio
import numpy as np
from pydicom import dcmwrite
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian

from protocols import InstanceRef, new_uid
from tests.support.environment import debian_tool

OPEN_SEQUENCE = struct.pack("<HHLHHL", 0x0009, 0x1001, 0xFFFFFFFF, 0xFFFE, 0xE000, 0xFFFFFFFF)
CLOSE_SEQUENCE = struct.pack("<HHLHHL", 0xFFFE, 0xE00D, 0, 0xFFFE, 0xE0DD, 0)


def image(side=4, **attributes):
    ds = Dataset()
    ds.SOPClassUID, ds.SOPInstanceUID = CTImageStorage, new_uid()
    ds.StudyInstanceUID, ds.SeriesInstanceUID = "1.2.1", "1.2.1.1"
    ds.PatientID, ds.PatientName, ds.Modality = "P1", "Phantom^Water", "CT"
    ds.Rows = ds.Columns = side
    ds.SamplesPerPixel, ds.PhotometricInterpretation = 1, "MONOCHROME2"
    ds.BitsAllocated, ds.BitsStored, ds.HighBit, ds.PixelRepresentation = 16, 16, 15, 0
    ds.add_new("PixelData", "OW", np.arange(side * side).astype("<u2").tobytes())
    for keyword, value in attributes.items():
        setattr(ds, keyword, value)
    return ds


def part10(ds, syntax=ExplicitVRLittleEndian):
    ds.file_meta = FileMetaDataset()
    ds.file_meta.TransferSyntaxUID = syntax
    out = io.BytesIO()
    dcmwrite(out, ds, enforce_file_format=True)
    return out.getvalue()


def saved(folder, ds, syntax=ExplicitVRLittleEndian):
    path = folder / f"{ds.SOPInstanceUID}.dcm"
    path.write_bytes(part10(ds, syntax))
    return path


def data_set_bytes(content):
    if content[128:132] != b"DICM":
        return content
    return content[144 + struct.unpack_from("<L", content, 140)[0] :]


def implicit(group, number, value):
    value += b"\0" * (len(value) % 2)
    return struct.pack("<HHL", group, number, len(value)) + value


def bare(uid, middle=b""):
    """An implicit VR data set with no preamble, and `middle` between its UIDs and its patient."""
    uids = implicit(0x0008, 0x0016, CTImageStorage.encode()) + implicit(0x0008, 0x0018, uid)
    return uids + middle + implicit(0x0010, 0x0020, b"P1")


def ref_of(ds):
    return InstanceRef(ds.SOPClassUID, ds.SOPInstanceUID, ds.StudyInstanceUID, ds.SeriesInstanceUID)


def identifier(level, **keys):
    ds = Dataset()
    ds.QueryRetrieveLevel = level
    for keyword, value in keys.items():
        setattr(ds, keyword, value)
    return ds


async def dcmtk(tool, *arguments):
    command = [debian_tool(tool, "dcmtk"), *map(str, arguments)]
    done = await anyio.run_process(command, check=False)
    output = (done.stdout + done.stderr).decode(errors="replace")
    assert done.returncode == 0, output
    return output
