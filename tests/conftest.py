import pytest
from hypothesis import HealthCheck, settings
from pynetdicom.transport import AssociationSocket

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def anyio_backend():
    return "asyncio"


@pytest.fixture(autouse=True, scope="session")
def pynetdicom_closes_its_sockets():
    """It skips `close` when `shutdown` fails, and the leak's warning then fails some later test."""
    shut_down = AssociationSocket._shutdown_socket

    def shut_down_and_close(self):
        held = self.socket
        shut_down(self)
        if held is not None:
            held.close()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(AssociationSocket, "_shutdown_socket", shut_down_and_close)
        yield
