"""HTTP clients of a running service."""

import json
from contextlib import aclosing, asynccontextmanager

import httpx

from tsm.web.accounts import command_token


def stranger(service, **options):
    address = f"http://127.0.0.1:{service.config.http.port}/api/v1"
    # No certificate is involved; `verify=False` only saves loading the system's store.
    return httpx.AsyncClient(base_url=address, trust_env=False, verify=False, timeout=60, **options)


def program(service, token=None):
    """A client with a token: by default the commands' own."""
    token = token or command_token(service.config.data_dir)
    return stranger(service, headers={"Authorization": f"Bearer {token}"})


@asynccontextmanager
async def events(client):
    """The event stream, as pairs of name and decoded data."""

    async def parse(lines):
        async for line in lines:
            field, _, value = line.partition(": ")
            if field == "event":
                name = value
            elif field == "data":
                yield name, json.loads(value)

    async with client.stream("GET", "/events") as response:
        assert response.headers["content-type"].startswith("text/event-stream")
        async with aclosing(parse(response.aiter_lines())) as stream:
            yield stream
