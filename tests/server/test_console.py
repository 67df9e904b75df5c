"""The console, in Chromium, from the keyboard. RECSERVICE_TEST_SHOTS names a folder for shots."""

import os
import shutil
from datetime import UTC, datetime
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from recservice import Event, ItemRecord
from tests.support import build
from tools.processes import free_port

USER, FRIEND, ITEM = (
    "<b>me</b>&x=1",
    "<img src=x onerror=alert(1)>",
    "</svg><script>alert(2)</script>",
)
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]

expect.set_options(timeout=30_000)


@pytest.fixture(autouse=True)
def _snapshot(tmp_path):
    follows = [(USER, FRIEND), (USER, "turned\u202eround"), (FRIEND, "<i>star")]
    build(tmp_path / "snapshots", follows, partitions=4)


@pytest.fixture
def page():
    """A script's error, an alert, markup from an id, or a request elsewhere fails the test."""
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        browser, faults = playwright.chromium.launch(executable_path=chromium, args=FLAGS), []
        page = browser.new_page(http_credentials={"username": "", "password": "secret"})
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda d: d.accept() if d.type == "confirm" else faults.append(d))
        page.on("request", lambda r: r.url.startswith("http://127.0.0.1:") or faults.append(r))
        yield page
        assert not page.locator("main :is(b, i, img, script)").count()
        browser.close()
    assert not faults


def shoot(page, name):
    if folder := os.environ.get("RECSERVICE_TEST_SHOTS"):
        page.screenshot(path=Path(folder, f"{name}.png"), full_page=True)


def press(page, role, name):
    page.get_by_role(role, name=name, exact=True).press("Enter")


def test_the_three_views(serve_http, page, monkeypatch):
    for variable in ("RECSERVICE_ADMIN_TOKEN", "RECSERVICE_TOKEN"):
        monkeypatch.setenv(variable, "secret")
    server, client, web = serve_http()
    page.goto(str(web.base_url))
    expect(page.locator("#state")).to_have_text("Ready")
    now = datetime.now(UTC)  # With equal times, the influencers are listed by id.
    events = [Event(FRIEND, ITEM, "<u>", now), Event("turned\u202eround", ITEM, time=now)]
    client.publish(events, wait=True)
    expect(page.get_by_role("row", name="engagements").get_by_role("cell").nth(1)).to_have_text("2")
    expect(page.locator(".partitions span")).to_have_count(4)
    shoot(page, "health")
    client.publish_items([ItemRecord(ITEM, "<i>author")], wait=True)

    for key in ("Tab", "Tab", "Enter"):
        page.keyboard.press(key)
    expect(page.get_by_role("heading", name="Explore")).to_be_focused()
    page.keyboard.press("Tab")
    page.keyboard.type(f"{USER}\n")
    expect(page.locator("#answers .card")).to_contain_text([ITEM, ITEM, "derive communities"])
    expect(page.locator(".diagram title")).to_have_text(
        [FRIEND, "turned\\u{202e}round", USER, ITEM]
    )
    expect(page.locator("#answers .why").first).to_contain_text("by <i>author")
    shoot(page, "explore")
    page.get_by_label("Suggest").select_option("accounts")
    press(page, "button", "Compare")
    page.reload()  # The address has the question.
    expect(page.locator("#answers .card")).to_have_count(7)
    page.locator("#answers button").last.press("Enter")
    expect(page.locator(".diagram title")).to_have_text([FRIEND, USER, "<i>star"])

    light = page.evaluate("getComputedStyle(document.body).backgroundColor")
    press(page, "button", "Light or dark")
    expect(page.locator("body")).not_to_have_css("background-color", light)
    press(page, "link", "Standing queries")
    expect(page.locator("#registered")).to_have_text("None yet.")
    page.get_by_label("Within").fill("<soon>")
    press(page, "button", "Backtest")
    expect(page.locator("#said")).to_contain_text('"<soon>" is not a span')
    page.get_by_label("Within").fill("1h30m")
    press(page, "button", "Backtest")
    expect(page.locator("#backtest")).to_contain_text(f"Tell {USER} of {ITEM}")
    expect(page.locator(".chart rect").last).to_be_visible()
    press(page, "button", "Register")
    expect(page.locator("#said")).to_have_text("popular-with-friends is active.")
    client.publish([Event(who, "<b>new") for who in (FRIEND, "turned\u202eround")])
    expect(page.locator("#candidates li")).to_contain_text([f"Tell {USER} of <b>new"])

    press(page, "button", "Edit popular-with-friends")
    press(page, "button", "Add a requirement")
    for key in ("Tab", *"post"):
        page.keyboard.press(key)
    shoot(page, "standing")
    old_table = page.query_selector("#registered table")
    press(page, "button", "Register")
    old_table.wait_for_element_state("hidden")  # Otherwise the next key could go to its old button.
    [query] = [each.query for each in client.list_standing_queries()]
    assert (query.window.seconds, list(query.require[0].actions)) == (5400, ["post"])
    press(page, "button", "Remove popular-with-friends")
    expect(page.locator("#registered")).to_have_text("None yet.")
    server.stop()
    expect(page.locator("#state")).to_have_text("No answer from the server")


def test_health_shows_a_cluster_losing_a_node(cluster, page):
    (running, _), http = cluster(nodes=2), f"127.0.0.1:{free_port()}"
    running.add_proxy("--http", http)
    page.goto(f"http://{http}")
    expect(page.locator("td .badge")).to_have_text(["fresh", "fresh"])
    running.nodes[0].kill()
    expect(page.locator(".partitions .bad")).to_have_count(4)
    shoot(page, "cluster")
