import re
import runpy

import pytest
from anyio import from_thread, to_thread

import actors
from actors import Adapter, DeviceThread
from tests.support.environment import REPOSITORY
from tsm.config import load_config

EXAMPLES = REPOSITORY / "examples" / "adapters"
SAYS = {
    "acquisition": "Scanning with the couch at 0.0 mm lateral",
    "registration": "Correcting by 5.5 mm",
    "positioning": "Moved 5.5 mm",
    "monitoring": "Watching beam 3",
    "delivery": "Beam 3: 0 to 84.5 MU",
    "observer": "Beam 1: ON",
}


def is_own_adapter(value):
    is_adapter = isinstance(value, type) and issubclass(value, Adapter)
    return is_adapter and value.__name__ not in actors.__all__


def load(name):
    names = runpy.run_path(str(EXAMPLES / f"{name}.py"))
    (adapter_class,) = filter(is_own_adapter, names.values())
    return adapter_class(), names["CONFIG"]


@pytest.mark.parametrize("name", SAYS)
async def test_the_example_does_its_part_of_a_session(simulated_room, capsys, name):
    adapter, _ = load(name)
    async with simulated_room(adapters={adapter.role: adapter}) as room:
        result = await room.play()
    assert result.problems == ()
    assert SAYS[name] in capsys.readouterr().out


@pytest.mark.parametrize("name", ["delivery", "blocking_delivery"])
async def test_the_machine_treats_from_a_thread_of_its_own(simulated_room, name):
    adapter, _ = load(name)
    async with simulated_room(without={"tdd"}) as room:

        def program():
            with DeviceThread(room.device_config("tdd"), adapter):
                return from_thread.run(room.play)

        result = await to_thread.run_sync(program)
    assert result.problems == ()
    assert [beam.delivered for beam in result.beams] == [120, 95.5, 84.5]


@pytest.mark.parametrize("name", sorted(path.stem for path in EXAMPLES.glob("*.py")))
def test_the_example_is_addressed_as_its_room_expects(name):
    (adapter, own), config = load(name), load_config(EXAMPLES / "room.toml")
    (device,) = (each for each in config.rooms[0].devices if adapter.role in each.roles)
    for ours, theirs in ((own, device), (own.tsm, config.dicom), (own.storage, config.storage[0])):
        assert (ours.ae_title, ours.host, ours.port) == (theirs.ae_title, theirs.host, theirs.port)


async def test_the_tutorials_monitor_passes_the_tutorials_test(simulated_room):
    tutorial = (REPOSITORY / "docs" / "adapters.md").read_text()
    monitor, test, *_ = re.findall(r"```python\n(.*?)```", tutorial, re.DOTALL)
    names = {"__name__": "tutorial"}
    exec(monitor + test.replace("from monitor import SurfaceMonitor", ""), names)
    await names["test_a_session"](simulated_room)
