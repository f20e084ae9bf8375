"""Calling a peer: from its address to an established association."""

import asyncio
import os
import socket
import ssl
from dataclasses import replace

import anyio

from protocols.net._association import Association
from protocols.net._errors import ProtocolViolation, Unreachable
from protocols.net._negotiation import Acceptance, Rejected, propose, read_answer
from protocols.net._states import State
from protocols.net._values import Context, Limits, Peer

# A peer that takes one association at a time may still be clearing our last one away.
_BUSY_PAUSES_S = (0.01, 0.03, 0.1, 0.3)


async def dial(
    own_ae: str, peer: Peer, contexts: tuple[Context, ...], limits: Limits, *, serves: bool
) -> Association:
    """Open an association or raise `Unreachable`. The caller sets the deadline."""
    pauses_s = iter(_BUSY_PAUSES_S)
    while True:
        try:
            request = propose(own_ae, peer.ae_title, contexts, limits.max_pdu_bytes)
        except ValueError as error:
            raise Unreachable(f"Cannot call {peer} as {own_ae}: {error}") from error
        association = Association(limits, request, serves=serves)
        try:
            answer = await _ask(association, own_ae, peer, contexts)
            if isinstance(answer, Acceptance):
                association.terms = answer.terms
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


async def _ask(
    association: Association, own_ae: str, peer: Peer, contexts: tuple[Context, ...]
) -> Acceptance | Rejected:
    loop = asyncio.get_running_loop()
    try:
        await loop.create_connection(lambda: association, peer.host, peer.port, ssl=peer.tls)
    except (OSError, UnicodeError) as error:
        raise Unreachable(f"Cannot reach {peer}: {_cause(error)}") from error
    while association.state is State.AWAITING_ACCEPT:
        await association.changed.wait()
    if not association.greeting:
        hint = "; it may not trust our TLS certificate" if peer.tls else ""
        raise Unreachable(f"Cannot associate with {peer}: {association.ending}{hint}")
    try:
        return read_answer(association.greeting, own_ae, peer.ae_title, contexts)
    except ProtocolViolation as violation:
        raise Unreachable(f"Cannot associate with {peer}: it sent {violation}") from violation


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
