"""The asking end of one request: sending it, and waiting for its answers."""

import time
from traceback import format_exc
from typing import BinaryIO, Self

import anyio.to_thread
import structlog

from protocols.net import _commands
from protocols.net._association import PIECE_BYTES, Accepted, Association
from protocols.net._commands import CommandSet
from protocols.net._errors import NoAnswer, Unreachable
from protocols.net._pdu import LAST_FRAGMENT, pack_fragments
from protocols.net._values import Command, Exchange, Response, Tap

log = structlog.get_logger()

_ANSWERED_MANY_TIMES = (Command.C_FIND, Command.C_MOVE)


class NotSent(Unreachable):
    """The association ended before the whole request was written, so it was not carried out."""


def record(
    tap: Tap,
    titles: tuple[str, str],
    context: Accepted,
    command: CommandSet,
    data: bytes | None,
    response: Response | None,
    started_at: float,
) -> None:
    """Tell the tap of a finished request. `titles` are of who asked and who was asked."""
    duration_s = time.monotonic() - started_at
    exchange = Exchange(
        *titles,
        Command(command.field),
        command.sop_class_uid,
        command.sop_instance_uid or (response.sop_instance_uid if response else ""),
        command.type_id,
        response.status if response else None,
        time.time() - duration_s,
        duration_s * 1000,
        data if command.field >= Command.N_EVENT_REPORT else None,
        context.transfer_syntax,
    )
    try:
        tap(exchange)
    except Exception:
        log.error("dicom tap failed", exception=format_exc())


class Call:
    """One request on one association. Iterating gives its answers, the final one last.

    `timeout_s` runs from `started_at` to the first answer, and afresh for each later one.
    """

    def __init__(
        self,
        association: Association,
        context: Accepted,
        command: CommandSet,
        peer: object,
        started_at: float,
        timeout_s: float,
    ) -> None:
        self.final: Response | None = None
        self._association = association
        self._context = context
        self._command = command
        self._peer = peer
        self._started_at = self._waiting_since = started_at
        self._timeout_s = timeout_s
        self._data: bytes | None = None
        self._sent = False
        self._is_first = True
        command.message_id, self._inbox = association.open_inbox()

    def send(self, data: bytes | None) -> None:
        self._data = data
        self._command.has_data = bool(data)
        command = _commands.encode_request(self._command)
        if not self._association.send_message(self._context, command, data):
            raise self._not_sent()
        self._sent = True

    async def send_object(self, source: BinaryIO) -> None:
        """Stream the rest of `source`. The timeout applies to each piece, then to the answer."""
        association, context = self._association, self._context
        self._command.has_data = True
        pdus = association.pack(context, _commands.encode_request(self._command))
        with association.streaming():
            is_last = False
            while not is_last:
                piece, is_last = await anyio.to_thread.run_sync(_read_piece, source)
                if self._inbox.messages:  # refused early (PS3.7 9.3.1.3): spare the rest
                    association.drop("an object was refused before it was all sent")
                    break
                control = LAST_FRAGMENT if is_last else 0
                pdus += pack_fragments(context.id, control, piece, association.terms.max_pdu_bytes)
                if not association.established or not association.send(pdus):
                    raise self._not_sent()
                pdus = b""
                deadline = time.monotonic() + self._timeout_s
                while not is_last and association.congested and association.established:
                    if not await association.changed.wait(deadline):
                        raise Unreachable(f"{self._peer} stopped reading a C-STORE")
        self._sent = True
        self._waiting_since = time.monotonic()

    def cancel(self) -> None:
        command = _commands.encode_cancel(self._command.message_id)
        self._association.send_message(self._context, command)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Response:
        if self.final:
            raise StopAsyncIteration
        return await self.next()

    async def next(self) -> Response:
        association, inbox = self._association, self._inbox
        if not self._is_first:
            self._waiting_since = time.monotonic()
        self._is_first = False
        while not inbox.messages:
            if not association.can_hear:
                raise NoAnswer(f"{self._peer} did not answer {self._label}: {association.ending}")
            if not await inbox.arrived.wait(self._waiting_since + self._timeout_s):
                raise NoAnswer(
                    f"{self._peer} did not answer {self._label} within {self._timeout_s:g} s"
                )
        message = inbox.messages.popleft()
        command = message.command
        assert command.status is not None
        remaining, completed, failed, warning = command.counts
        response = Response(
            command.status,
            command.comment,
            bytes(association.take(message)) or None,
            command.sop_instance_uid,
            remaining,
            completed,
            failed,
            warning,
            message.context.transfer_syntax,
            command_elements=command.elements,
        )
        # Some peers end an N-SET with FF00, and nothing follows it.
        if self._command.field not in _ANSWERED_MANY_TIMES or not response.is_pending:
            self.final = response
        return response

    def close(self, tap: Tap | None, titles: tuple[str, str]) -> None:
        """Stop listening: an answer that comes later is thrown away."""
        association = self._association
        association.close_inbox(self._command.message_id)
        if not self._sent:
            return
        if self.final is None and association.owed_since is None:
            association.owed_since = self._waiting_since
        if tap:
            context, command = self._context, self._command
            record(tap, titles, context, command, self._data, self.final, self._started_at)

    @property
    def _label(self) -> str:
        return Command(self._command.field).label

    def _not_sent(self) -> NotSent:
        reason = self._association.ending or "the connection broke"
        return NotSent(f"Could not send {self._label} to {self._peer}: {reason}")


def _read_piece(source: BinaryIO) -> tuple[bytes, bool]:
    piece = source.read(PIECE_BYTES)
    if source.read(1):
        source.seek(-1, 1)
        return piece, False
    return piece, True
