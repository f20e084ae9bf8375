"""A TMS that keeps PS3.4's rules, but may be down, busy, forgetful of answers, or shared."""

from protocols.net import NoAnswer, NotSupported, Refused, Unreachable
from protocols.ups import Cancellation, State, Status, Workitem
from tests.soak.clock import sleep

RIVAL = "2.25.666"


class Tms:
    def __init__(self, world):
        self.world = world
        self.items: dict[str, Workitem] = {}
        self.down_until = 0.0
        self.creates = world.random.choice(("accepts", "accepts", "unsupported", "refuses"))
        self.blurs_rivals = world.random.random() < 0.3
        """It answers a rival's claim C302, as it does a repeated one."""
        self.ended_itself: set[str] = set()

    async def create(self, item):
        if self.creates == "unsupported":
            self.world.count("N-CREATEs that the TMS declined")
            raise NotSupported("The TMS takes no N-CREATE")
        return await self._exchange(self._create, item.uid, item)

    async def set(self, uid, transaction_uid, attributes):
        return await self._exchange(self._set, uid, transaction_uid, attributes)

    async def change_state(self, uid, state, transaction_uid):
        return await self._exchange(self._change_state, uid, state, transaction_uid)

    async def get(self, uid):
        return await self._exchange(self._get, uid)

    async def _exchange(self, operation, uid, *arguments):
        world, odds = self.world, self.world.weather.losses
        await sleep(0.002)
        if world.clock.now < self.down_until:
            world.count("requests that found the TMS down")
            raise Unreachable("The TMS is down")
        if world.chance(odds):
            world.note("TMS", "does not carry out", operation.__name__[1:], uid)
            raise world.random.choice(
                (NoAnswer("Lost"), Refused(Status.PROCESSING_FAILURE, "Busy"))
            )
        try:
            result = operation(uid, *arguments)
        except Refused as refusal:
            result = refusal
        world.note("TMS", operation.__name__[1:], uid, *arguments, "->", result)
        await sleep(0.002)
        if world.chance(odds):
            world.count("answers that the TMS lost")
            world.note("TMS", "loses that answer")
            raise NoAnswer("The TMS did not answer")
        if isinstance(result, Refused):
            raise result
        return result

    def _get(self, uid):
        if uid not in self.items:
            raise Refused(Status.NO_SUCH_STEP, "No such step")
        return self.items[uid]

    def _create(self, uid, item):
        if self.creates == "refuses":
            self.world.count("N-CREATEs that the TMS declined")
            raise Refused(Status.NOT_AUTHORIZED, "Only the TMS schedules")
        if uid in self.items:
            raise Refused(Status.DUPLICATE, "The step exists")
        self.items[uid] = Workitem.create(uid, item.attributes, self.world.moment())
        self.world.rules.claims.taken(uid)
        self.world.count("steps created at the TMS")
        return Status.SUCCESS

    def _set(self, uid, transaction_uid, attributes):
        self.items[uid] = self._get(uid).set(attributes, transaction_uid, self.world.moment())
        return Status.SUCCESS

    def _change_state(self, uid, state, transaction_uid):
        before = self._get(uid)
        if self.blurs_rivals and before.state is state is State.IN_PROGRESS:
            raise Refused(Status.ALREADY_IN_PROGRESS, "The step is in progress")
        item, status = before.change_state(state, transaction_uid, self.world.moment())
        self.items[uid] = item
        if item is not before and state is State.IN_PROGRESS:
            self.world.rules.claims.taken(uid)
        elif item is not before:
            self.world.rules.honesty.reported(item)
        return status

    def let_rival_claim(self, uid):
        if self.items[uid].state is State.SCHEDULED:
            self.items[uid], _ = self.items[uid].change_state(
                State.IN_PROGRESS, RIVAL, self.world.moment()
            )
            self.world.count("steps claimed by a rival")
            self.world.note("TMS", "a rival claims", uid)

    def cancel_itself(self, uid):
        if not self.items[uid].state.is_final:
            why = Cancellation(reason="Cancelled at the TMS")
            self.items[uid] = self.items[uid].forced(
                State.CANCELED, self.world.moment(), cancellation=why
            )
            self.ended_itself.add(uid)
            self.world.note("TMS", "cancels", uid)
