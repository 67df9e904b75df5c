"""What every gRPC client must get from both of the servers that `grpc_server` can choose.

A subclass of `Suite` has the fixture `call`, which makes one call through some client:

    call(address, path, request, **options) -> Outcome

`tools/clients/go/call/main.go` lists the options.
"""

from typing import NamedTuple

import pytest
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_reflection.v1alpha.reflection_pb2 import ServerReflectionRequest, ServerReflectionResponse

from recservice import Client, Event
from recservice.limits import MAX_REQUEST_BYTES
from recservice.v1.events_pb2 import PublishRequest
from recservice.v1.queries_pb2 import RecommendRequest, RecommendResponse
from recservice.v1.standing_pb2 import SubscribeRequest, SubscribeResponse
from tests.server.test_http import samples
from tests.server.test_reloading import issue, tls_table
from tests.support import build, eventually

API = "/recservice.v1.RecService/"
HEALTH = "/grpc.health.v1.Health/"
REFLECTION = "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo"
FOR_ME = RecommendRequest(user="me")


class Outcome(NamedTuple):
    status: str
    details: str
    responses: list[bytes]


def items_in(outcome):
    assert outcome.status == "OK", outcome.details
    [response] = outcome.responses
    return [result.item for result in RecommendResponse.FromString(response).results]


@pytest.mark.usefixtures("grpc_server")
class Suite:
    @pytest.fixture(autouse=True)
    def _snapshot(self, tmp_path):
        build(tmp_path / "snapshots", [("me", "a")], partitions=2)

    def test_answers_of_any_size_and_each_status(self, serve, call, monkeypatch):
        for role in ("read", "admin"):
            monkeypatch.setenv(f"RECSERVICE_{role.upper()}_TOKEN", role)
        monkeypatch.setenv("RECSERVICE_TOKEN", "admin")
        server, client = serve()

        def ask(method, request, token="read"):
            return call(server.address, API + method, request, token=token)

        items = [f"{n:é>250}" for n in range(3000)]
        published = PublishRequest(events=[{"user": "a", "item": i} for i in items], wait=True)
        assert ask("Publish", published).status == "PERMISSION_DENIED"
        assert ask("Publish", published, "admin").status == "OK"
        assert items_in(ask("Recommend", FOR_ME)) == sorted(items)[:20]
        assert items_in(ask("Recommend", RecommendRequest(user="me", limit=3000))) == sorted(items)
        assert ask("Recommend", FOR_ME, "wrong").status == "UNAUTHENTICATED"
        assert ask("Recommend", RecommendRequest()).status == "INVALID_ARGUMENT"
        status, details, _ = ask("Recommend", RecommendRequest(user="me", graph="100% é"))
        assert (status, "no graph '100% é'" in details) == ("NOT_FOUND", True)
        status, details, _ = ask(
            "Recommend", RecommendRequest(user="me", action_weights={"é" * 9000: -1})
        )
        assert (status, details.endswith("not negative.")) == ("INVALID_ARGUMENT", True)
        huge = PublishRequest(graph="x" * MAX_REQUEST_BYTES)
        status, details, _ = ask("Publish", huge, "admin")
        assert (status, "larger than max" in details) == ("RESOURCE_EXHAUSTED", True)
        assert client.status().ready

    def test_compressed_requests_and_unknown_methods(self, serve, call):
        server, _ = serve()
        events = [{"user": "a", "item": "x" * 500}] * 2000
        published = PublishRequest(events=events, wait=True)
        assert call(server.address, API + "Publish", published, gzip=1).status == "OK"
        assert items_in(call(server.address, API + "Recommend", FOR_ME, gzip=1)) == ["x" * 500]
        huge = PublishRequest(graph="x" * MAX_REQUEST_BYTES)
        assert call(server.address, API + "Publish", huge, gzip=1).status == "RESOURCE_EXHAUSTED"
        assert call(server.address, API + "Nothing", FOR_ME).status == "UNIMPLEMENTED"

    def test_a_stream_ends_by_itself_at_its_deadline_or_when_cancelled(self, serve_http, call):
        server, client, web = serve_http()
        client.add_standing_query({"name": "q", "trigger": {}})
        client.publish([Event("a", n) for n in range(1200)], wait=True)
        eventually(lambda: client.get_standing_query("q").candidates_emitted == 1200)

        def subscribe(request, **options):
            status, _, responses = call(server.address, API + "Subscribe", request, **options)
            eventually(lambda: not samples(web)["recservice_in_flight", "subscribers"])
            return status, sum(len(SubscribeResponse.FromString(r).candidates) for r in responses)

        assert subscribe(SubscribeRequest(name="q", stop_at_end=True)) == ("OK", 1200)
        assert subscribe(SubscribeRequest(name="other")) == ("NOT_FOUND", 0)
        assert subscribe(SubscribeRequest(name="q"), timeout_ms=5000) == ("DEADLINE_EXCEEDED", 1200)
        idle = SubscribeRequest(name="q", only_new=True)
        assert subscribe(idle, cancel_after=1) == ("CANCELLED", 0)

    def test_an_idle_subscriber_may_send_keepalives(self, serve, call):
        """By default, a gRPC server would throw it off at its third ping."""
        server, client = serve()
        client.add_standing_query({"name": "q", "trigger": {}})
        options = {"keepalive_ms": self.keepalive_ms, "timeout_ms": 4 * self.keepalive_ms + 3000}
        outcome = call(server.address, API + "Subscribe", SubscribeRequest(name="q"), **options)
        assert outcome.status == "DEADLINE_EXCEEDED"

    def test_health_and_reflection(self, serve, call):
        server, _ = serve()

        def health(method, service, **options):
            request = HealthCheckRequest(service=service)
            status, _, responses = call(server.address, HEALTH + method, request, **options)
            numbers = (HealthCheckResponse.FromString(each).status for each in responses)
            return status, *map(HealthCheckResponse.ServingStatus.Name, numbers)

        assert health("Check", "") == health("Check", "liveness") == ("OK", "SERVING")
        assert health("Check", "other") == ("NOT_FOUND",)
        assert health("Watch", "", cancel_after=1) == ("CANCELLED", "SERVING")
        assert health("Watch", "other", cancel_after=1) == ("CANCELLED", "SERVICE_UNKNOWN")
        status, _, [listed] = call(
            server.address, REFLECTION, ServerReflectionRequest(list_services="")
        )
        services = ServerReflectionResponse.FromString(listed).list_services_response.service
        assert (status, API.strip("/") in [each.name for each in services]) == ("OK", True)

    @pytest.mark.parametrize("is_mutual", [False, True])
    def test_tls(self, serve, call, tmp_path, is_mutual):
        files, others = issue(tmp_path, "own"), issue(tmp_path, "other")
        config = "".join(tls_table(files).splitlines(True)[: None if is_mutual else -1])
        server, _ = serve(config=config, ready=False)
        with Client(server.address, **files) as client:
            client.wait_until_ready()

        def status(trusted=None, shown=None):
            options = {"ca": trusted["ca_file"]} if trusted else {}
            options |= {"cert": shown["cert_file"], "key": shown["key_file"]} if shown else {}
            return call(server.address, API + "Recommend", FOR_ME, **options).status

        assert status(files, files) == "OK"
        # h2corn answers plain text with a TLS alert, which Java takes for a broken frame.
        assert status() in ("UNAVAILABLE", "INTERNAL")
        assert status(others, files) == "UNAVAILABLE"
        assert status(files) == status(files, others) == ("UNAVAILABLE" if is_mutual else "OK")
