import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocols.net import EXPLICIT_VR, IMPLICIT_VR
from protocols.ups import Status
from tests.protocols.ups.fuzzing import GOOD_REQUESTS, UIDS, check_request
from tests.protocols.ups.strategies import damaged, odd_attributes

requests = st.sampled_from(GOOD_REQUESTS)
syntaxes = st.sampled_from([EXPLICIT_VR, IMPLICIT_VR])


@pytest.mark.parametrize(("command", "type_id", "uid", "attributes"), GOOD_REQUESTS)
async def test_the_requests_that_fuzzing_starts_from_succeed(command, type_id, uid, attributes):
    data = attributes.encode(EXPLICIT_VR)
    assert await check_request(command, type_id, uid, EXPLICIT_VR, data) is Status.SUCCESS


@settings(max_examples=400)
@given(good=requests, syntax=syntaxes, source=st.data())
async def test_damaged_bytes_get_a_status_and_harm_no_step(good, syntax, source):
    command, type_id, uid, attributes = good
    data = source.draw(damaged(attributes.encode(syntax)))
    assert await check_request(command, type_id, uid, syntax, data) != Status.PROCESSING_FAILURE


@settings(max_examples=400)
@given(
    good=requests, syntax=syntaxes, odd=odd_attributes(), other=st.none() | st.sampled_from(UIDS)
)
async def test_odd_attributes_get_a_status_and_harm_no_step(good, syntax, odd, other):
    command, type_id, uid, attributes = good
    data = attributes.merged(odd).encode(syntax)
    status = await check_request(command, type_id, other or uid, syntax, data)
    assert status != Status.PROCESSING_FAILURE
