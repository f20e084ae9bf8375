"""Hypothesis strategies for data sets: valid ones, plausible ones and damaged ones."""

from hypothesis import strategies as st
from pydicom import DataElement, Dataset

from protocols.ups import Attributes, State

_LETTERS = "abcXYZ019-.éüßñŁ山田Ω"
_words = st.text(_LETTERS, max_size=12)
_LEAVES = {
    (0x00080018, "UI"): st.lists(st.integers(0, 999), min_size=1, max_size=6).map(
        lambda parts: ".".join(map(str, parts))
    ),
    (0x00080054, "AE"): st.lists(st.text("ABC_1", min_size=1, max_size=16), max_size=3),
    (0x00080100, "SH"): _words,
    (0x00100010, "PN"): st.tuples(_words.filter(bool), _words.filter(bool)).map("^".join),
    (0x00100020, "LO"): _words,
    (0x00100030, "DA"): st.sampled_from(["", "20000229"]),
    (0x00189087, "FD"): st.floats(allow_nan=False),
    (0x00209165, "AT"): st.integers(1, 0xFFFFFFFF),
    (0x00280010, "US"): st.none() | st.lists(st.integers(0, 0xFFFF), min_size=2, max_size=3),
    (0x0040A160, "UT"): st.text(_LETTERS + "\\\r\n", max_size=30),
    (0x0040A30A, "DS"): st.integers(-(10**6), 10**6).map(lambda n: str(n / 8)),
    (0x00420011, "OB"): st.binary(min_size=1, max_size=5).map(lambda data: data * 2),
    (0x00741000, "CS"): st.sampled_from(["", "IN PROGRESS", "READY"]),
    (0x00741324, "UL"): st.integers(0, 0xFFFFFFFF),
    (0x300A0140, "FL"): st.floats(width=32, allow_nan=False),
    (0x300C0006, "IS"): st.integers(-999, 999).map(str),
}
_leaves = st.one_of(
    st.builds(DataElement, st.just(tag), st.just(vr), values)
    for (tag, vr), values in _LEAVES.items()
)


def _dataset(elements, undefined_length):
    result = Dataset()
    for element in elements:
        result.add(element)
    result.is_undefined_length_sequence_item = undefined_length
    return result


def _sequence(tag, items, undefined_length):
    return DataElement(tag, "SQ", items, is_undefined_length=undefined_length)


def datasets(depth=3):
    """pydicom's data sets, with every kind of value and both kinds of length."""
    elements = st.lists(_leaves, max_size=5)
    if depth:
        tags = st.sampled_from([0x00404021, 0x00741002, 0x0040A730])
        sequence = st.builds(
            _sequence, tags, st.lists(datasets(depth - 1), max_size=2), st.booleans()
        )
        elements = st.builds(list.__add__, elements, st.lists(sequence, max_size=2))
    return st.builds(_dataset, elements, st.booleans())


_UPS_TAGS = [
    *(0x00080018, 0x00080100, 0x00080102, 0x00080201, 0x00081016, 0x00081195, 0x00081199),
    *(0x00100010, 0x00100020, 0x00100030, 0x00400244, 0x00400245, 0x00404003, 0x00404005),
    *(0x00404010, 0x00404018, 0x00404021, 0x00404025, 0x00404033, 0x00404034, 0x00404041),
    *(0x00404050, 0x00404052, 0x0040A043, 0x0040A160, 0x0040A30A, 0x0040EEE8, 0x00741000),
    *(0x00741002, 0x00741004, 0x00741007, 0x0074100E, 0x00741200, 0x00741204, 0x00741210),
    *(0x00741212, 0x00741216, 0x00741230, 0x00741234, 0x00741242),
]
_UPS_WORDS = [
    *State,
    *("", "*", "?*[", "-", "\\", "READY", "TRUE", "RESTARTED", "2.25.1111", "WATCHER", "nan"),
    *("1e999", "50", "0000", "00010101+1400", "99991231235960-1200", "2026-", "+2500", "山"),
]
_odd_leaves = st.tuples(
    st.sampled_from(["AE", "CS", "DA", "DS", "DT", "LO", "PN", "TM", "UI", "UT"]),
    st.sampled_from(_UPS_WORDS).map(str),
) | st.tuples(st.sampled_from(["US", "FD", "OB", "UN"]), st.binary(max_size=4).map(lambda b: b * 2))


def odd_attributes(depth=3):
    """UPS attributes in any place, with any VR and with troublesome values."""
    elements = _odd_leaves
    if depth:
        items = st.lists(odd_attributes(depth - 1), max_size=2).map(tuple)
        elements |= st.tuples(st.just("SQ"), items)
    return st.dictionaries(st.sampled_from(_UPS_TAGS), elements, max_size=4).map(Attributes)


@st.composite
def damaged(draw, data):
    """`data` with a few spans overwritten, removed or added."""
    result = bytearray(data)
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(result)))
        result[at : at + draw(st.integers(0, 4))] = draw(st.binary(max_size=4))
    return bytes(result)
