from contextlib import ExitStack

import pytest

from tests.tsm.service.site import MONITORED, Site


@pytest.fixture
def build(tmp_path):
    """Makes a `Site` from the devices of LINAC1, and those of other rooms by station."""
    with ExitStack() as stack:

        def build(devices=MONITORED, others=(), **options):
            return stack.enter_context(
                Site(tmp_path, {"LINAC1": devices, **dict(others)}, **options)
            )

        yield build


@pytest.fixture
def site(build):
    """A running room with a delivery device and a monitor."""
    return build().start()


@pytest.fixture
def plain(build):
    """A running room with a delivery device alone."""
    return build({"TDD": "tdd"}).start()
