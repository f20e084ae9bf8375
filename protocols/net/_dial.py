"""Calling a peer: from its address to an established association."""

import asyncio
import os
import socket
import ssl
from dataclasses import replace

import anyio

from protocols.net._association import Association
from protocols.net._errors import Unreachable
from protocols.net._negotiation import Acceptance, Rejected, propose, read_answer
from protocols.net._states import State
from protocols.net._values import Context, Limits, Peer

# A peer that takes one association at a time may still be clearing our last one away.
_BUSY_PAUSES_S = (0.01, 0.03, 0.1, 0.3)


class _Requestor(Association):
    """Reads the answer to its request at once, since data may follow in the same read."""

    def __init__(
        self, own_ae: str, peer: Peer, contexts: tuple[Context, ...], limits: Limits, serves: bool
    ) -> None:
        try:
            request = propose(own_ae, peer.ae_title, contexts, limits.max_pdu_bytes)
        except ValueError as error:
            raise Unreachable(f"Cannot call {peer} as {own_ae}: {error}") from error
        super().__init__(limits, request, serves=serves)
        self.outcome: Acceptance | Rejected | None = None
        self._asked = own_ae, peer.ae_title, contexts

    def _on_greeting(self, pdu: bytes) -> None:
        self.outcome = read_answer(pdu, *self._asked)
        if isinstance(self.outcome, Acceptance):
            self.terms = self.outcome.terms


async def dial(
    own_ae: str, peer: Peer, contexts: tuple[Context, ...], limits: Limits, *, serves: bool
) -> Association:
    """Open an association or raise `Unreachable`. The caller sets the deadline."""
    pauses_s = iter(_BUSY_PAUSES_S)
    while True:
        association = _Requestor(own_ae, peer, contexts, limits, serves)
        try:
            answer = await _ask(association, peer)
            if isinstance(answer, Acceptance):
                if not answer.role_refused:
                    return association
                # Peers that refuse us the SCP role still take events under the default roles.
                await association.release()
                contexts = tuple(replace(context, as_scp=False) for context in contexts)
            elif answer.is_transient and (pause_s := next(pauses_s, None)):
                await anyio.sleep(pause_s)
            else:
                raise Unreachable(f"{peer} rejected the association: {answer.reason}")
        except BaseException:
            association.drop("the association was given up")
            with anyio.CancelScope(shield=True):
                await association.wait_closed()
            raise


async def _ask(association: _Requestor, peer: Peer) -> Acceptance | Rejected:
    loop = asyncio.get_running_loop()
    try:
        await loop.create_connection(lambda: association, peer.host, peer.port, ssl=peer.tls)
    except (OSError, UnicodeError) as error:
        raise Unreachable(f"Cannot reach {peer}: {_cause(error)}") from error
    while association.state is State.AWAITING_ACCEPT:
        await association.changed.wait()
    if association.outcome is None:
        hint = "; it may not trust our TLS certificate" if peer.tls else ""
        raise Unreachable(f"Cannot associate with {peer}: {association.ending}{hint}")
    return association.outcome


def _cause(error: OSError | UnicodeError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its TLS certificate is not trusted ({error.verify_message})"
    if isinstance(error, ssl.SSLError):
        return f"the TLS handshake failed ({error.reason})"
    if isinstance(error, socket.gaierror | UnicodeError):
        return "its host name is unknown"
    if error.errno:
        return os.strerror(error.errno).lower()
    return str(error) or "it hung up during the TLS handshake"
