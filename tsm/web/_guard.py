"""What holds for every request: a bounded body, no change from another site, safe headers."""

from urllib.parse import urlsplit

import anyio
from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MOST_BODY_BYTES = 64 * 1024
_BODY_DEADLINE_S = 10

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; frame-src 'self'; base-uri 'none'; form-action 'none'; "
        "frame-ancestors 'self'; require-trusted-types-for 'script'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class Guard:
    """ASGI middleware. A response may set its own value for any of the headers."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        if scope["method"] in ("GET", "HEAD"):
            await self._app(scope, receive, send_with_headers)
        elif _from_another_site(Headers(scope=scope)):
            refusal = JSONResponse({"detail": "Another site may not send requests here."}, 403)
            await refusal(scope, receive, send_with_headers)
        else:
            await self._app(scope, _bounded(receive), send_with_headers)


def _from_another_site(headers: Headers) -> bool:
    """Browsers say where a request comes from; other programs send neither header."""
    if site := headers.get("sec-fetch-site"):
        return site not in ("same-origin", "none")
    try:
        return "origin" in headers and urlsplit(headers["origin"]).netloc != headers.get("host")
    except ValueError:
        return True


def _bounded(receive: Receive) -> Receive:
    size = 0
    deadline = anyio.current_time() + _BODY_DEADLINE_S
    hang_up = {"Connection": "close"}

    async def receive_within_bounds() -> Message:
        nonlocal size
        with anyio.CancelScope(deadline=deadline):
            message = await receive()
            size += len(message.get("body", b""))
            if size > MOST_BODY_BYTES:
                raise HTTPException(413, f"A request has at most {MOST_BODY_BYTES} bytes.", hang_up)
            return message
        raise HTTPException(408, f"The request took over {_BODY_DEADLINE_S} s to arrive.", hang_up)

    return receive_within_bounds
