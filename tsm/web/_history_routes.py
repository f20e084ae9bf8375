"""Past and present sessions, and their reports."""

from datetime import date
from functools import partial
from typing import Annotated

from anyio import to_thread
from fastapi import APIRouter, Depends, Query, Response
from fastapi.responses import HTMLResponse

from tsm.views import SessionReport, SessionSummary
from tsm.web._site import ThisSite, viewer
from tsm.web.report import content_security_policy, render_report

router = APIRouter(tags=["history"], dependencies=[Depends(viewer)])


@router.get("/sessions")
async def history(
    site: ThisSite,
    patient: Annotated[str, Query(max_length=256, description="Part of an ID or name.")] = "",
    station: Annotated[str, Query(max_length=16)] = "",
    since: Annotated[date | None, Query(description="The first day to include.")] = None,
    until: Annotated[date | None, Query(description="The last day to include.")] = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    offset: Annotated[int, Query(ge=0, lt=2**31)] = 0,
) -> list[SessionSummary]:
    """Search the sessions, newest first."""
    return await site.service.history(
        patient=patient, station=station, since=since, until=until, limit=limit, offset=offset
    )


@router.get("/sessions/{session_uid}/report", response_model=SessionReport)
async def report(session_uid: str, site: ThisSite) -> Response:
    """A session with its audit trail and every DICOM message."""
    found = await site.service.report(session_uid)
    return Response(await to_thread.run_sync(found.model_dump_json), media_type="application/json")


@router.get("/sessions/{session_uid}/report.html", response_class=HTMLResponse)
async def report_page(session_uid: str, site: ThisSite, dark: bool = False) -> HTMLResponse:
    """The same report as one self-contained page."""
    found = await site.service.report(session_uid)
    page = await to_thread.run_sync(partial(render_report, found, dark=dark))
    policy = f"{content_security_policy()}; frame-ancestors 'self'"
    return HTMLResponse(page, headers={"Content-Security-Policy": policy})
