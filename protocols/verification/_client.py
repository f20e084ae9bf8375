"""The delivery machine's side of machine verification (PS3.4 DD.2.1)."""

from contextlib import AsyncExitStack, suppress
from typing import Self

import anyio
import structlog

from protocols import InstanceRef, new_uid
from protocols.net import (
    DEFAULT_LIMITS,
    Command,
    Context,
    DicomError,
    Limits,
    Link,
    NoAnswer,
    NotSupported,
    Peer,
    Refused,
    Request,
    Response,
    Tap,
)
from protocols.rt import is_plan
from protocols.ups import Attributes, MalformedData
from protocols.verification._messages import as_attributes, as_tree, decode_result, decode_verdict
from protocols.verification._model import (
    CONVENTIONAL,
    EVENT_DONE,
    EVENT_PENDING,
    GENERAL_SEQUENCE,
    ION,
    MACHINE_SEQUENCES,
    PLAN_CLASSES,
    REQUEST_BEAM_VERIFICATION,
    Status,
    Verdict,
    Verification,
)
from protocols.verification._parameters import MachineParameters

log = structlog.get_logger()

_DELETE_TIMEOUT_S = 2.0


class _Events:
    """Takes the verifier's events about one instance."""

    abstract_syntaxes = frozenset(PLAN_CLASSES)

    def __init__(self, uid: str, limits: Limits) -> None:
        self._uid = uid
        self._limits = limits
        self.reset()

    def reset(self) -> None:
        self.verdict: Verdict | None = None
        self.pending = False
        self.waiting = anyio.CancelScope()

    async def handle(self, request: Request) -> Response:
        if request.command is not Command.N_EVENT_REPORT:
            raise Refused(Status.UNRECOGNIZED_OPERATION, "A machine takes only events")
        if request.sop_instance_uid != self._uid:
            raise Refused(Status.NO_SUCH_INSTANCE, "This machine has no such verification")
        if request.type_id == EVENT_PENDING:
            self.pending = True
        elif request.type_id == EVENT_DONE:
            self.verdict = Verdict.NOT_VERIFIED
            with suppress(MalformedData):
                depth = self._limits.max_sequence_depth
                event = Attributes.decode(request.data, request.transfer_syntax, depth)
                self.verdict = decode_verdict(event)
            self.waiting.cancel()
        else:
            raise Refused(Status.NO_SUCH_EVENT, "The events are 1 and 2")
        return Response()


class VerificationClient:
    """Has a Machine Parameter Verifier check the beams of one plan.

    Entering creates the verification and leaving deletes it. The plan's SOP class chooses
    between RT Conventional and RT Ion Machine Verification. Any DicomError means: do not treat.
    """

    def __init__(
        self,
        own_ae: str,
        peer: Peer,
        plan: InstanceRef,
        patient_id: str,
        fraction_group: int | None = None,
        limits: Limits = DEFAULT_LIMITS,
        tap: Tap | None = None,
    ) -> None:
        if not is_plan(plan):
            raise NotSupported(f"{peer} can verify only an RT Plan or an RT Ion Plan")
        self._sop_class = ION if plan.sop_class_uid == PLAN_CLASSES[ION] else CONVENTIONAL
        self._uid = new_uid()
        self._limits = limits
        self._events = _Events(self._uid, limits)
        self._link = Link(
            own_ae, peer, [Context(self._sop_class)], limits, tap, services=[self._events]
        )
        self._turn = anyio.Lock()
        self._stack = AsyncExitStack()
        reference = Attributes.of(
            ReferencedSOPClassUID=plan.sop_class_uid, ReferencedSOPInstanceUID=plan.sop_instance_uid
        )
        group = {} if fraction_group is None else {"ReferencedFractionGroupNumber": fraction_group}
        self._creation = Attributes.of(
            ReferencedRTPlanSequence=[reference],
            PatientID=patient_id,
            **{GENERAL_SEQUENCE: [], MACHINE_SEQUENCES[self._sop_class == ION][0]: []},
            **group,
        )

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as stack:
            await stack.enter_async_context(self._link)
            await self._request(Command.N_CREATE, self._creation)
            stack.push_async_callback(self._delete)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self._stack.aclose()

    async def verify(
        self, parameters: MachineParameters, timeout_s: float | None = None
    ) -> Verification:
        """Send the machine's state and wait for the verdict. Call again after any change.

        The verifier has `limits.response_timeout_s` to decide, or `limits.idle_s` once it has
        reported Pending, as it does while an operator is asked. `timeout_s` replaces both.
        """
        changes = as_attributes(as_tree(parameters, self._sop_class == ION))
        async with self._turn:
            await self._set(changes)
            self._events.reset()
            try:
                await self._request(Command.N_ACTION, type_id=REQUEST_BEAM_VERIFICATION)
                verdict = await self._verdict(timeout_s)
            except BaseException:
                # Abort, so that a late verdict cannot be taken for the next request's.
                with anyio.move_on_after(0):
                    await self._link.disconnect()
                raise
            answer = await self._request(Command.N_GET)
        try:
            depth = self._limits.max_sequence_depth
            result = decode_result(Attributes.decode(answer.data, answer.transfer_syntax, depth))
        except MalformedData as error:
            raise DicomError(f"{self._link.peer} sent an unreadable result: {error}") from None
        if verdict is Verdict.NOT_VERIFIED or result.failed:
            return Verification(Verdict.NOT_VERIFIED, result.failed)
        return result

    async def _set(self, changes: Attributes) -> None:
        try:
            await self._request(Command.N_SET, changes)
        except Refused as refusal:
            if refusal.status not in (Status.NO_SUCH_INSTANCE, Status.VERIFICATION_NOT_FOUND):
                raise
            await self._request(Command.N_CREATE, self._creation)  # The verifier has restarted.
            await self._request(Command.N_SET, changes)

    async def _verdict(self, timeout_s: float | None) -> Verdict:
        events, limits = self._events, self._limits
        with events.waiting:
            with anyio.move_on_after(limits.response_timeout_s if timeout_s is None else timeout_s):
                await self._link.wait_closed()
            if events.pending and timeout_s is None:
                with anyio.move_on_after(limits.idle_s):
                    await self._link.wait_closed()
        if events.verdict is None:
            cause = "in time" if self._link.connected else "before the association ended"
            raise NoAnswer(f"{self._link.peer} gave no verdict {cause}")
        return events.verdict

    async def _delete(self) -> None:
        with anyio.move_on_after(_DELETE_TIMEOUT_S, shield=True):
            try:
                await self._request(Command.N_DELETE)
            except DicomError as error:
                log.warning("verification was not deleted", cause=str(error))

    async def _request(
        self, command: Command, data: Attributes | None = None, type_id: int | None = None
    ) -> Response:
        answer = await self._link.request(
            command,
            self._sop_class,
            sop_instance_uid=self._uid,
            type_id=type_id,
            data=data.encode if data else None,
        )
        if answer.is_failure:
            raise Refused(answer.status, answer.comment, str(self._link.peer))
        return answer
