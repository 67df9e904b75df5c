"""The HTTP API and the metrics."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import httpx
import pytest
import yaml
from jsonschema import Draft202012Validator
from openapi_spec_validator import validate
from prometheus_client.parser import text_string_to_metric_families

from recservice import Event, Follow, ItemRecord
from recservice.node.calls import PUBLIC
from recservice.times import from_ms, now_ms
from tests.support import build, eventually, own_catalog_topics, own_topics, produce
from tools.processes import free_port

ROOT = Path(__file__).parents[2]
QUERY = {"name": "q", "trigger": {}}


@pytest.fixture(autouse=True)
def _snapshot(tmp_path):
    build(tmp_path / "snapshots", [("me", "a"), ("me", "7")], partitions=2)


def samples(web):
    families = text_string_to_metric_families(web.get("/metrics").text)
    return {(s.name, *sorted(s.labels.values())): s.value for f in families for s in f.samples}


def test_calls_are_those_of_grpc_and_fit_the_openapi_document(serve_http):
    _, client, web = serve_http()
    document = web.get("/v1/openapi.json").json()
    validate(document)
    assert document["paths"].keys() == {f"/v1/{method.name}" for method in PUBLIC.methods}

    def call(method, **fields):
        answer = web.post(f"/v1/{method}", json=fields).raise_for_status().json()
        schema = document["paths"][f"/v1/{method}"]["post"]["responses"]["200"]["content"]
        Draft202012Validator(document | schema["application/json"]["schema"]).validate(answer)
        return answer

    call(
        "Publish", events=[{"user": 7, "item": 2**63 + 1}, {"user": "a", "item": "<é>"}], wait=True
    )
    results = call("Recommend", user="me", proofLimit=1, window="3600s", action_weights={"x": 2})[
        "results"
    ]
    assert (
        [r["item"] for r in results]
        == [r.item for r in client.recommend("me").results]
        == [str(2**63 + 1), "<é>"]
    )
    assert call("Batch", queries=[{"social_proof": {"user": "me", "items": [1]}}, {}])["results"][
        1
    ]["error"]
    assert call("Status")["graphs"][0]["events"] == "2"
    assert call("Backtest", query=QUERY)["candidates"] == "2"

    for body, status, message in (
        (b"{", 400, "not JSON"),
        (b"\xff", 400, "not JSON"),
        (b"[]", 400, "a JSON object"),
        (b'{"usr": "me"}', 400, "usr"),
        (b'{"user": "\\ud800"}', 400, "RecommendRequest"),
        (b'{"\\ud800": 1}', 400, "RecommendRequest"),
        (b'{"user": "me", "limit": 1e400}', 400, "limit"),
        (b'{"user": "me", "limit": -1}', 400, "limit"),
        (b'{"user": "me", "limit": 1%b}' % (b"0" * 30), 400, "limit"),
        (b'{"a":' * 40 + b"1" + b"}" * 40, 400, "limit of 32"),
        (b"[" * 10**6, 400, "limit of 32"),
        (b" " * (4 * 2**20 + 1), 400, "HTTP body"),
        (b'{"user": "me", "graph": "none"}', 404, "no graph"),
    ):
        response = web.post("/v1/Recommend", content=body)
        assert (response.status_code, message in response.json()["message"]) == (status, True)
    assert web.post("/v1/Recommend?timeout=0s", json={"user": "me"}).status_code == 504
    assert web.post("/v1/BatchShare").json()["code"] == "NOT_FOUND"
    for response, verbs in ((web.get("/v1/Status"), "POST"), (web.post("/readyz"), "GET, HEAD")):
        assert (response.status_code, response.headers["allow"]) == (405, verbs)
        assert response.json()["code"] == "UNIMPLEMENTED"
    schemas = document["components"]["schemas"]
    assert {"results", "next_cursor"} <= set(schemas["RecommendResponse"]["required"])
    assert "required" not in schemas["RecommendRequest"] | schemas["StandingQuery"]


def test_values_may_be_spelled_as_in_files_and_flags(serve_http):
    _, client, web = serve_http()
    client.publish([Event("a", "b")], wait=True)

    def variant(**fields):
        answer = web.post("/v1/Recommend", json={"user": "me", **fields}).json()
        return answer.get("message") or answer["results"][0]["variant"]

    assert variant(algorithm="salsa", half_life="1h30m") == variant(
        algorithm="ALGORITHM_SALSA", halfLife="5400s"
    )
    assert variant(algorithm="salsa") != variant(order="newest", window="500000ms")
    assert variant(algorithm="tango").startswith("algorithm: 'tango' is none of: ")
    assert variant(window="an hour").startswith("window: 'an hour' is not a span.")
    query = {"name": "q", "trigger": {"who": "influencer"}, "window": "10m"}
    web.post("/v1/AddStandingQuery", json={"query": query}).raise_for_status()
    assert client.get_standing_query("q").query.window.seconds == 600


def test_other_origins_and_hosts_are_refused(serve_http):
    _, client, web = serve_http(config='http_hosts = ["recs.example"]')
    own, events = str(web.base_url), {"events": [{"user": "a", "item": "b"}]}
    for headers in (
        {"origin": "http://other.example"},
        {"origin": "null"},
        {"origin": "http://127.0.0.1:1"},
        {"sec-fetch-site": "cross-site"},
        {"host": "other.example"},
        {"host": "other.example", "origin": "http://other.example"},
    ):
        for response in (
            web.post("/v1/Publish", json=events, headers=headers),
            web.get("/metrics", headers=headers),
        ):
            assert response.status_code == 403
    client.publish([], wait=True)
    assert not client.status().graphs[0].events
    for headers in ({"origin": own}, {"host": "Recs.example:80"}, {"host": "[::1]"}):
        assert web.post("/v1/Status", headers=headers).status_code == 200
    assert "default-src 'self'" in web.get("/").headers["content-security-policy"]


def test_candidates_come_as_events_and_go_on_from_the_last_id(serve_http):
    server, client, web = serve_http(config="[in_flight]\nsubscribers = 1")
    assert web.get("/v1/Subscribe?name=q").status_code == 404
    client.add_standing_query(QUERY)

    def events_in(response):
        return (json.loads(line[6:]) for line in response.iter_lines() if line.startswith("data: "))

    with web.stream("GET", "/v1/Subscribe?name=q&only_new=true") as response:
        assert response.headers["content-type"] == "text/event-stream"
        next(events := events_in(response))
        assert web.get("/v1/Subscribe?name=q").status_code == 429
        client.publish([Event("a", "one\n\ndata: two")])
        first = next(events)
        assert [each["item"] for each in first["candidates"]] == ["one\n\ndata: two"]
    eventually(lambda: not samples(web)["recservice_in_flight", "subscribers"])
    client.publish([Event("a", "next")])
    resumed = {"last-event-id": first["next_cursor"]}
    with web.stream("POST", "/v1/Subscribe", json={"name": "q"}, headers=resumed) as response:
        next(events := events_in(response))
        assert [each["item"] for each in next(events)["candidates"]] == ["next"]
        assert server.stop() == 0
        assert next(events)["code"] == "UNAVAILABLE"
    assert "Traceback" not in server.log.read_text()


def test_metrics_are_true_and_have_all_that_the_dashboard_alerts_and_docs_name(
    cluster, kafka, topic, tmp_path
):
    config = own_topics(topic, ["engagements"]) + own_catalog_topics(topic)
    running, client = cluster(nodes=1, config=config, ready=False)
    ports = [f"127.0.0.1:{free_port()}" for _ in range(2)]
    address = running.add_node("--http", ports[0]).address
    running.add_proxy("--http", ports[1])
    running.wait_until_settled(client)
    client.add_standing_query(QUERY)
    produce(kafka, f"{topic}.engagements", [b"bad"])
    client.publish([Event("a", n) for n in range(5)], wait=True)
    client.publish_follows([Follow("x", "y", time=from_ms(now_ms() + 120_000))], wait=True)
    client.publish_items([ItemRecord(n, "a") for n in range(3)], wait=True)
    for graphs in tmp_path.glob("**/graphs"):
        (graphs / "removed").mkdir()

    def leases():
        return sum(len(n.leases) for n in client.status().cluster.nodes if n.address == address)

    node, proxy = (httpx.Client(base_url=f"http://{port}", trust_env=False) for port in ports)
    with node, proxy:
        eventually(lambda: samples(node).get(("recservice_candidates_total", "q"), 0) >= 5)
        eventually(lambda: proxy.post("/v1/Recommend", json={"user": "me"}).is_success)
        proxy.post("/v1/Recommend", json={})
        eventually(lambda: samples(node)[("recservice_leases",)] == leases())
        eventually(lambda: samples(proxy)["recservice_nodes", "fresh"] == 2)
        eventually(lambda: samples(node)[("recservice_problems",)])
        of_node, of_proxy = samples(node), samples(proxy)
        assert {node.get(path).status_code for path in ("/", "/v1/openapi.json")} == {404}
    assert of_node["recservice_ingested_records_total", "engagements"] == 6
    assert of_node["recservice_bad_records_total", "graph engagements"] == 1
    assert 0 < of_node["recservice_last_event_age_seconds", "engagements"] < 100
    assert of_proxy["recservice_call_seconds_count", "Recommend"] == 1
    assert of_proxy["recservice_call_errors_total", "INVALID_ARGUMENT", "Recommend"] == 1

    assert of_node["recservice_catalog_records", "items"] == 3
    assert of_node[("recservice_catalog_items_ratio",)] == 3 / 20_000_000
    assert of_node["recservice_gaps_total", "erasures"] == 0
    assert of_node["recservice_dated_ahead_total", "context follows"] == 1
    assert of_node["recservice_problem", "unused graphs"] == 1

    real = {name for name, *_ in [*of_node, *of_proxy]}
    for file in (ROOT / "deploy/monitoring").iterdir():
        named = set(re.findall(r"\b(?:recservice|process)_\w+", file.read_text()))
        assert named <= real
        assert len(named) > 10
    documented = set(re.findall(r"`(\w+)`", (ROOT / "docs/monitoring.md").read_text()))
    ours = {
        re.sub("^recservice_|_(bucket|count|sum)$", "", n) for n in real if n.startswith("recs")
    }
    assert {name for name in ours if not name.endswith("_created")} <= documented


@pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not installed")
def test_prometheus_accepts_every_expression_and_an_alert_fires(tmp_path):
    panels = json.loads((ROOT / "deploy/monitoring/dashboard.json").read_text())["panels"]
    queries = [t["expr"].replace("$__rate_interval", "5m") for p in panels for t in p["targets"]]
    rules = [{"record": f"panel_{n}", "expr": expr} for n, expr in enumerate(queries)]
    (tmp_path / "panels.yaml").write_text(
        yaml.dump({"groups": [{"name": "panels", "rules": rules}]})
    )
    labels = {"feed": "erasures", "instance": "n"}
    summary = "erasures on n is over a minute behind its log."
    fired = {
        "exp_labels": labels | {"severity": "critical"},
        "exp_annotations": {"summary": summary},
    }
    case = {
        "interval": "1m",
        "input_series": [
            {"series": 'recservice_lag_seconds{feed="erasures",instance="n"}', "values": "0+60x10"}
        ],
        "alert_rule_test": [
            {"eval_time": time, "alertname": "RecServiceBehind", "exp_alerts": alerts}
            for time, alerts in (("3m", []), ("9m", [fired]))
        ],
    }
    files = [str(ROOT / "deploy/monitoring/alerts.yaml"), str(tmp_path / "panels.yaml")]
    (tmp_path / "test.yaml").write_text(yaml.dump({"rule_files": files, "tests": [case]}))
    subprocess.run(["promtool", "check", "rules", *files], check=True)
    subprocess.run(["promtool", "test", "rules", tmp_path / "test.yaml"], check=True)
