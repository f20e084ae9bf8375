"""Spoiled conversations: no crash, no hang, no unbounded memory, and a good peer is served."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocols.net._errors import ProtocolViolation
from protocols.net._pdu import LAST_FRAGMENT, Framer, pack_fragments, unpack_fragments
from tests.protocols.net import fuzzing, raw

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # pydicom, on each spoiled UID


@st.composite
def spoiled(draw, originals):
    data = bytearray(draw(originals))
    for _ in range(draw(st.integers(0, 3))):
        start = draw(st.integers(0, len(data)))
        patch = draw(st.binary(max_size=4) | st.sampled_from([b"\xff" * 4, bytes(4)]))
        data[start : start + draw(st.sampled_from([len(patch), len(patch), 0, 9]))] = patch
    return bytes(data)


def conversations(messages):
    return spoiled(st.lists(st.sampled_from(messages), min_size=1, max_size=8).map(b"".join))


@st.composite
def odd_commands(draw):
    """Well framed, so that they reach the services, but with any elements and values."""
    fields = [0x1, 0x20, 0x21, 0x30, 0x100, 0x110, 0x120, 0x130, 0x140, 0x150, 0xFFF, 0x8030, 0x10]
    has_data = draw(st.booleans())
    command = raw.command_set(has_data, CommandField=draw(st.sampled_from(fields)), MessageID=1)
    elements = st.sampled_from([2, 3, 0x120, 0x600, 0x900, 0x1000, 0x1001, 0x1002, 0x1005, 0x1008])
    values = st.binary(max_size=6) | st.just(raw.CT.encode())
    for element, value in draw(st.dictionaries(elements, values)).items():
        command += (
            b"\0\0" + element.to_bytes(2, "little") + len(value).to_bytes(4, "little") + value
        )
    context = draw(st.sampled_from(list(raw.CONTEXTS)))
    data = raw.fragment(context, 2, bytes(draw(st.sampled_from([0, 4, 2000]))))
    return raw.fragment(context, 3, command) + data * has_data


@settings(max_examples=150)
@given(spoiled(st.just(fuzzing.REQUEST)))
async def test_the_server_survives_any_association_request(data):
    async with fuzzing.target() as target:
        await target.feed_server(data)


@settings(max_examples=300)
@given(conversations(fuzzing.TO_SERVER) | odd_commands())
async def test_the_server_survives_any_messages(data):
    async with fuzzing.target() as target:
        await target.feed_server(fuzzing.REQUEST, data)


@settings(max_examples=200)
@given(
    st.tuples(spoiled(st.just(fuzzing.ACCEPT)))
    | st.tuples(st.just(fuzzing.ACCEPT), conversations(fuzzing.TO_CLIENT))
)
async def test_a_link_survives_any_answers(parts):
    async with fuzzing.target() as target:
        await target.feed_client(*parts)


@settings(max_examples=300)
@given(spoiled(st.sampled_from(fuzzing.DATA_SETS)))
def test_conversion_survives_any_data_set(data):
    fuzzing.feed_converter(data)


@given(conversations(fuzzing.TO_SERVER), st.integers(1, 50))
def test_no_more_than_one_pdu_is_ever_held(data, step):
    framer = Framer(max_pdu_bytes=200)
    for start in range(0, len(data), step):
        try:
            list(framer.feed(data[start : start + step]))
        except ProtocolViolation:
            return
        assert len(framer.partial) < 206 or framer.partial[0] in (1, 2)


@given(st.binary(max_size=500), st.integers(32, 200))
def test_fragments_fit_the_peer_and_only_the_last_says_so(data, max_pdu_bytes):
    packed = pack_fragments(1, LAST_FRAGMENT, data, max_pdu_bytes)
    parts = [
        part for _, pdu in Framer(max_pdu_bytes).feed(packed) for part in unpack_fragments(pdu)
    ]
    assert b"".join(fragment for _, _, fragment in parts) == data
    assert [control for _, control, _ in parts] == [0] * (len(parts) - 1) + [LAST_FRAGMENT]
