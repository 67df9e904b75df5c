"""The HTTP routes besides the API's calls: health, metrics, OpenAPI and the console."""

import asyncio
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import FileResponse, JSONResponse, PlainTextResponse, Response
from starlette.routing import BaseRoute, Mount, Route
from starlette.staticfiles import StaticFiles

from recservice.errors import NotFoundError, RecServiceError, with_status
from recservice.server.access import DESCRIBE
from recservice.server.dispatcher import Dispatcher
from recservice.server.http.calls import ApiCall
from recservice.server.http.openapi import openapi
from recservice.server.http.responses import error_json, http_status_of

_CONSOLE = Path(__file__).parents[1] / "console"


def routes(
    dispatcher: Dispatcher, is_ready: Callable[[], bool], calls: Mapping[str, ApiCall]
) -> Starlette:
    """The ASGI application. If there are no `calls`, it serves only health checks and metrics."""

    async def live(_: Request) -> Response:
        return PlainTextResponse("ok\n")

    async def ready(_: Request) -> Response:
        return PlainTextResponse("ok\n") if is_ready() else PlainTextResponse("not ready\n", 503)

    async def metrics(request: Request) -> Response:
        with dispatcher.admitted(DESCRIBE, request.headers.get("authorization", "")):
            text = await asyncio.wrap_future(dispatcher.threads.submit(dispatcher.metrics.text))
        return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)

    all_routes: list[BaseRoute] = [
        Route("/healthz", live),
        Route("/readyz", ready),
        Route("/metrics", metrics),
    ]
    if calls:
        all_routes += [
            Route("/v1/openapi.json", lambda _: JSONResponse(openapi())),
            Route("/", lambda _: FileResponse(_CONSOLE / "index.html")),
            Mount("/console", StaticFiles(directory=_CONSOLE)),
        ]
    handle_error = partial(_handle_error, calls)
    return Starlette(
        routes=all_routes,
        exception_handlers={RecServiceError: handle_error, HTTPException: handle_error},
    )


async def _handle_error(
    calls: Mapping[str, ApiCall], request: Request, error: Exception
) -> Response:
    """Answer with the error as JSON. Starlette raises HTTPException for a wrong path or verb."""
    if isinstance(error, HTTPException):
        call = calls.get(request.scope["path"])
        if call or error.status_code == 405:
            verbs = call.verbs if call else ("GET", "HEAD")
            wrong_verb = with_status("UNIMPLEMENTED", f"This path takes {' or '.join(verbs)}.")
            allowed = {"allow": ", ".join(verbs)}
            return Response(error_json(wrong_verb), 405, allowed, "application/json")
        error = NotFoundError(
            f"{error.detail}. The API's calls are POST /v1/<Method>, on `serve` or a proxy."
        )
    assert isinstance(error, RecServiceError)
    return Response(error_json(error), http_status_of(error), media_type="application/json")
