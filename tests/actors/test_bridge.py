import threading

from anyio import from_thread, to_thread

from actors import DeliveryAdapter, DeviceThread, MonitoringAdapter, blocking, run_device, wait
from protocols.dpdw import BeamState, MonitorState, Signal, codes
from protocols.ups import State


class BlockingLinac(DeliveryAdapter):
    """Its first beam blocks at 40 MU until the beam is switched off, as hardware would."""

    def __init__(self):
        self.counter = 0.0
        self.at_40 = threading.Event()
        self.off = threading.Event()

    @blocking
    def beam_on(self, beam):
        self.counter = 40.0
        wait(beam.report_meterset(self.counter))
        self.at_40.set()
        self.off.wait()
        self.counter = 40.5  # What the beam delivers while it dies away.

    @blocking
    def beam_off(self, beam):
        self.off.set()
        return self.counter


async def test_a_blocking_beam_is_switched_off_without_waiting_for_its_thread(bench):
    (treat,), linac = await bench.schedule(codes.TREAT), BlockingLinac()

    def program():
        with DeviceThread(bench.config(), linac):
            linac.at_40.wait()
            from_thread.run(bench.ask_to_stop, treat)
            return from_thread.run(bench.ended, treat)

    assert bench.recorded(await to_thread.run_sync(program)) == [(1, 0, 40.5, "OPERATOR")]


async def test_an_exception_in_the_blocking_program_still_ends_the_step(bench):
    (treat,), linac = await bench.schedule(codes.TREAT), BlockingLinac()

    def program():
        try:
            with DeviceThread(bench.config(), linac):
                linac.at_40.wait()
                raise KeyboardInterrupt
        except KeyboardInterrupt:
            return "interrupted"

    assert await to_thread.run_sync(program) == "interrupted"
    assert bench.recorded(bench[treat]) == [(1, 0, 40.5, "MACHINE")]


async def start_monitoring(bench):
    step = await bench.add(codes.MONITOR)
    treat = await bench.add(codes.TREAT, state=State.IN_PROGRESS)
    return step, treat


def says_ready(item):
    return Signal.from_progress(item.progress).monitor_state is MonitorState.READY


async def test_a_blocking_loop_ends_at_its_next_wait_when_the_beam_is_deactivated(bench):
    class Looping(MonitoringAdapter):
        ended = False

        @blocking
        def beam_activated(self, beam):
            try:
                while True:
                    wait(beam.report_ready())
            finally:
                self.ended = True

    step, treat = await start_monitoring(bench)
    async with run_device(bench.config(), monitor := Looping()):
        await bench.until(step, lambda item: item.state is State.IN_PROGRESS)
        await bench.signal(treat, beam=1, beam_state=BeamState.ACTIVATED, activation=1)
        await bench.until(step, says_ready)
        await bench.ask_to_stop(step, None, codes.TREATMENT_FINISHED)
        assert (await bench.ended(step)).state is State.COMPLETED
    assert monitor.ended


async def test_a_thread_of_the_vendors_own_can_report(bench):
    class Passive(MonitoringAdapter):
        activated = threading.Event()

        async def beam_activated(self, beam):
            self.beam = beam
            self.activated.set()

    (step, treat), monitor = await start_monitoring(bench), Passive()

    async def activate():
        await bench.until(step, lambda item: item.state is State.IN_PROGRESS)
        await bench.signal(treat, beam=1, beam_state=BeamState.ACTIVATED, activation=1)

    def program():
        with DeviceThread(bench.config(), monitor) as bridge:
            from_thread.run(activate)
            monitor.activated.wait()
            bridge.wait(monitor.beam.report_ready())
            return says_ready(bench[step])

    assert await to_thread.run_sync(program)


async def test_a_thread_that_switches_on_just_after_the_hold_is_switched_off_again(bench):
    class Late(BlockingLinac):
        @blocking
        def beam_on(self, beam):
            self.at_40.set()
            self.off.wait()
            self.off.clear()
            self.counter = 1.0 if self.off.wait(10) else beam.end_meterset

    (treat,), linac = await bench.schedule(codes.TREAT), Late()
    async with run_device(bench.config(), linac):
        await to_thread.run_sync(linac.at_40.wait)
        await bench.ask_to_stop(treat)
        assert bench.recorded(await bench.ended(treat)) == [(1, 0, 1, "OPERATOR")]
