"""The HTTP routes and the metrics, from the code that serves them, on a stand-in for a server."""

from collections.abc import Iterator
from unittest.mock import MagicMock

from google.protobuf.message import Message
from prometheus_client.parser import text_string_to_metric_families
from starlette.routing import Route

from recservice.node.node import Node
from recservice.proxy.proxy import Proxy
from recservice.server.http.calls import api_calls
from recservice.server.http.routes import routes
from recservice.server.metrics import Metrics
from recservice.v1.standing_pb2 import Registration
from recservice.v1.status_pb2 import StatusResponse
from tools.release.facts import Fact


def route_facts() -> Iterator[Fact]:
    calls = api_calls(MagicMock())
    verbs = {path: set(call.verbs) for path, call in calls.items()}
    for route in routes(MagicMock(), lambda: True, calls).routes:
        if isinstance(route, Route):  # The console's own files are not public.
            verbs[route.path] = route.methods or set()
    for path, answered in verbs.items():
        yield from (Fact(f"route {path}", "answers", verb) for verb in answered - {"HEAD"})


def metric_facts() -> Iterator[Fact]:
    status = StatusResponse()
    _fill(status)
    admission = MagicMock(by_name={"queries": MagicMock()})
    for kind in (Node, Proxy):
        node_or_proxy = MagicMock(__class__=kind)
        node_or_proxy.standing.all.return_value = [Registration()]
        metrics = Metrics(node_or_proxy, lambda: status, admission)
        metrics.answered("Recommend", 0)
        metrics.failed("Recommend", "INTERNAL")
        for family in text_string_to_metric_families(metrics.text().decode()):
            for sample in family.samples:
                # The others are the Prometheus library's, and differ by platform.
                if sample.name.startswith("recservice_") and not sample.name.endswith("_created"):
                    subject = f"metric {sample.name}"
                    yield Fact(subject, "is", f"a {family.type} of a {kind.__name__.lower()}")
                    yield from (Fact(subject, "label", label) for label in sample.labels)


def _fill(message: Message) -> None:
    """With one of everything, so that every metric has a sample."""
    message.SetInParent()
    for field in message.DESCRIPTOR.fields:
        if field.message_type:
            part = getattr(message, field.name)
            _fill(part.add() if field.is_repeated else part)
        elif field.type == field.TYPE_UINT64 and not field.is_repeated:
            setattr(message, field.name, 1)
