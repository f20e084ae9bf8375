import pickle
import struct
from io import BytesIO

import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import TypeAdapter
from pynetdicom import dsutils

from protocols.net import EXPLICIT_VR, IMPLICIT_VR
from protocols.ups import Attributes, MalformedData
from tests.protocols.ups.samples import implicit, item_of, nested, scheduled
from tests.protocols.ups.strategies import damaged, datasets
from tests.support.environment import vendor_file

syntaxes = st.sampled_from([EXPLICIT_VR, IMPLICIT_VR])
both_syntaxes = pytest.mark.parametrize("syntax", [EXPLICIT_VR, IMPLICIT_VR])


def read_by_pydicom(data, syntax):
    return dsutils.decode(BytesIO(data), syntax == IMPLICIT_VR, True)


def plain(dataset):
    return {
        element.tag: [plain(item) for item in element.value]
        if element.VR == "SQ"
        else (element.VR, None if element.is_empty else element.value)
        for element in dataset
        if element.keyword != "SpecificCharacterSet"
    }


@given(datasets(), syntaxes)
def test_pydicom_reads_back_what_it_wrote_after_we_read_and_write_it(dataset, syntax):
    dataset.SpecificCharacterSet = "ISO_IR 192"
    ours = Attributes.decode(dsutils.encode(dataset, syntax == IMPLICIT_VR, True), syntax)

    assert ours == Attributes.from_dataset(dataset)
    assert plain(ours.to_dataset()) == plain(dataset)
    assert plain(read_by_pydicom(ours.encode(IMPLICIT_VR), IMPLICIT_VR)) == plain(dataset)


@both_syntaxes
def test_a_step_encodes_to_the_same_bytes_as_pydicom_writes(syntax):
    ours = scheduled().attributes
    rebuilt = pydicom.Dataset.from_json(ours.to_dataset().to_json())
    assert ours.encode(syntax) == dsutils.encode(rebuilt, syntax == IMPLICIT_VR, True)


@given(st.data(), syntaxes)
def test_damaged_data_is_malformed_or_survives_a_round_trip(data, syntax):
    try:
        read = Attributes.decode(data.draw(damaged(scheduled().attributes.encode(syntax))), syntax)
    except MalformedData:
        return
    assert Attributes.decode(read.encode(EXPLICIT_VR), EXPLICIT_VR) == read


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (implicit(0x00100020, b"PH-1")[:-1], r"\(0010,0020\) is cut short"),
        (implicit(0x00100020, b"PH-1")[:5], "cut short"),
        (implicit(0x00100020, b"A") * 2, "appears twice"),
        (implicit(0x00741002, implicit(0x00741004, b"5")), "other than items"),
        (implicit(0x00741002, item_of(implicit(0x00741004, b"5"))[:-2]), "item is cut short"),
        (struct.pack("<HHI", 0x74, 0x1002, 0xFFFFFFFF) + item_of(), "cut short"),
        (item_of(), "where an element should"),
        (implicit(0x00741004, b"x" * 18), "holds no number"),
    ],
)
def test_malformed_data_names_its_fault(data, cause):
    with pytest.raises(MalformedData, match=cause):
        Attributes.decode(data, IMPLICIT_VR)


def test_implicit_data_under_an_explicit_syntax_is_malformed():
    with pytest.raises(MalformedData, match="no valid VR"):
        Attributes.decode(implicit(0x00100020, b"PH-1"), EXPLICIT_VR)


def test_big_endian_is_not_read_as_little_endian():
    with pytest.raises(MalformedData, match="not supported"):
        Attributes.decode(implicit(0x00100020, b"PH-1"), pydicom.uid.ExplicitVRBigEndian)


def test_the_depth_limit_holds_even_for_items_seen_before():
    assert "ContentSequence" in Attributes.decode(nested(4), IMPLICIT_VR, max_depth=4)
    with pytest.raises(MalformedData, match="deeper"):
        Attributes.decode(nested(4), IMPLICIT_VR, max_depth=3)


def test_no_depth_limit_lets_nesting_exhaust_the_stack():
    with pytest.raises(MalformedData, match="deeper"):
        Attributes.decode(nested(2000), IMPLICIT_VR, max_depth=10_000)


@pytest.mark.parametrize(
    ("declared", "raw", "name"),
    [
        (None, "Fantôme^Eau".encode("latin-1"), "Fantôme^Eau"),
        (None, "Fantôme^Eau".encode(), "Fantôme^Eau"),
        (b"ISO_IR 100", "Fantôme^Eau".encode("latin-1"), "Fantôme^Eau"),
        (b"ISO_IR 192", "ファントム^水".encode(), "ファントム^水"),
        (b"ISO_IR 192", "Fantôme".encode("latin-1"), "Fantôme"),
        (b"ISO-IR 144", "Фантом".encode("iso8859-5"), "Фантом"),
        (b"GB18030", "水模^體".encode("gb18030"), "水模^體"),
        (b"\\ISO 2022 IR 87", b"Mizu=" + "水^模型".encode("iso2022_jp"), "Mizu=水^模型"),
        (b"\\ISO 2022 IR 149", b"Mul=\x1b$)C" + "물".encode("euc_kr"), "Mul=물"),
        (b"NO SUCH SET", "Fantôme".encode("latin-1"), "Fantôme"),
    ],
)
def test_names_are_read_in_their_character_set_at_any_depth(declared, raw, name):
    element = implicit(0x00100010, raw)
    data = element + implicit(0x00101002, item_of(element))
    read = Attributes.decode(
        implicit(0x00080005, declared) + data if declared else data, IMPLICIT_VR
    )
    assert read.get("PatientName") == name
    assert read.first("OtherPatientIDsSequence").get("PatientName") == name


@pytest.mark.parametrize(
    ("text", "declared"),
    [("Phantom", None), ("Fantôme", "ISO_IR 100"), ("Fantôme 水", "ISO_IR 192")],
)
def test_the_narrowest_character_set_is_used_and_declared(text, declared):
    attributes = Attributes.of(OtherPatientIDsSequence=[Attributes.of(PatientID=text)])
    read = read_by_pydicom(attributes.encode(EXPLICIT_VR), EXPLICIT_VR)
    assert read.get("SpecificCharacterSet") == declared
    assert read.OtherPatientIDsSequence[0].PatientID == text


def test_an_over_long_decimal_string_is_read_but_never_written():
    read = Attributes.decode(implicit(0x00741004, b"27.118404652023917"), IMPLICIT_VR)
    assert read.number("ProcedureStepProgress") == pytest.approx(27.118404652023917, abs=1e-12)
    assert read.encode(IMPLICIT_VR) == implicit(0x00741004, b"27.1184046520239")


@given(st.floats(min_value=-1e300, max_value=1e300))
def test_any_number_fits_a_decimal_string(number):
    attributes = Attributes.of(NumericValue=number)
    assert len(attributes.text("NumericValue")) <= 16
    assert attributes.number("NumericValue") == pytest.approx(number, rel=1e-8)


@pytest.mark.parametrize("text", ["nan", "inf", "1e999", "1_0", "1\\2", ""])
def test_what_is_no_finite_number_reads_as_none(text):
    assert Attributes.of(NumericValue=text).number("NumericValue") is None


def test_private_elements_and_long_values_pass_byte_for_byte():
    data = (
        implicit(0x00400400, b"long" * 20_000)
        + implicit(0x32490010, b"Vendor")
        + implicit(0x32491001, item_of(implicit(0x32491002, b"\x00\xff")))
        + implicit(0x32491003, bytes(range(256)) * 300)
    )
    explicit = Attributes.decode(data, IMPLICIT_VR).encode(EXPLICIT_VR)
    assert Attributes.decode(explicit, EXPLICIT_VR).encode(IMPLICIT_VR) == data


def test_a_private_sequence_stays_a_sequence_in_implicit_vr():
    attributes = Attributes({0x32491001: ("SQ", (Attributes.of(PatientID="1"),))})
    assert read_by_pydicom(attributes.encode(IMPLICIT_VR), IMPLICIT_VR)[0x32491001].VR == "SQ"


def test_command_elements_and_group_lengths_are_not_content():
    data = (
        implicit(0x00001001, b"1.2") + implicit(0x00100000, bytes(4)) + implicit(0x00100020, b"1")
    )
    assert Attributes.decode(data, IMPLICIT_VR) == Attributes.of(PatientID="1")


def test_a_real_worklist_response_is_written_as_it_was_read():
    content = vendor_file("worklist-response.dcm").read_bytes()
    data = content[144 + struct.unpack_from("<I", content, 140)[0] :]
    assert Attributes.decode(data, EXPLICIT_VR).encode(EXPLICIT_VR) == data


def test_values_come_back_by_keyword():
    attributes = Attributes.of(PatientID="1", PatientName=None, Rows=3, ImageType=["A", "B"])
    assert [
        attributes.get(key, "absent") for key in ("PatientName", "Rows", "ImageType", "Columns")
    ] == [
        "",
        3,
        "A\\B",
        "absent",
    ]
    assert attributes.without("Rows", "ImageType", "Columns").merged(
        Attributes.of(PatientID="2")
    ) == Attributes.of(PatientID="2", PatientName="")


def test_a_misspelled_keyword_is_an_error():
    with pytest.raises(ValueError, match="PatientId is not a DICOM keyword"):
        Attributes.of(PatientId="1")


def test_attributes_can_be_stored_and_never_show_their_values():
    attributes, adapter = Attributes.of(PatientName="Fantôme"), TypeAdapter(Attributes)
    assert adapter.validate_json(adapter.dump_json(attributes)) == attributes
    assert {pickle.loads(pickle.dumps(attributes))} == {attributes}
    assert repr(attributes) == "<Attributes PatientName>"
