"""The HTTP API and the console.

`server` runs them. `accounts` and `report` also serve the commands, so they import no FastAPI.
"""
