"""One data folder, served in turn by release 0.1 and by this release."""

import subprocess
from contextlib import contextmanager

import pytest

from recservice import AccountRecord, Client, Event, Follow, ItemRecord, UpgradeNeededError
from tests.proxy.upgrading import FANS
from tests.support import eventually, run
from tools.processes import RECSERVICE, free_port, start_server

BLOCKS = "[contexts.blocks]\nexcluding = true\n"


@pytest.fixture
def serving(snapshots, tmp_path):
    @contextmanager
    def serve(program, config=BLOCKS):
        (tmp_path / "settings.toml").write_text(config)
        flags = "--config", tmp_path / "settings.toml"
        with start_server(snapshots, tmp_path / "data", *flags, program=program) as server:
            with Client(server.address) as client:
                client.wait_until_ready()
                yield client
                assert not client.status().problems
            assert server.stop() == 0

    return serve


@pytest.fixture
def plain_start(snapshots, tmp_path):
    """The arguments of a start with the settings from before the upgrade."""
    (tmp_path / "plain.toml").write_text(BLOCKS)
    places = ["--snapshots", snapshots, "--data", tmp_path / "data"]
    listen = ["--listen", f"127.0.0.1:{free_port()}"]
    return ["serve", *places, *listen, "--config", tmp_path / "plain.toml"]


def items(client, user):
    return sorted(each.item for each in client.recommend(user).results)


def use_old_features(client, turn):
    client.publish_follows([Follow(f"newcomer {turn}", "star")], wait=True)
    client.publish_follows([Follow(FANS[turn], "star")], context="blocks", wait=True)
    client.erase(items=[f"erased {turn}"], wait=True)
    client.publish([Event("star", f"show {turn}"), Event("star", f"erased {turn}")], wait=True)


def test_without_new_features_the_folder_goes_to_and_fro(serving, old):
    for turn, program in enumerate([old, RECSERVICE, old, RECSERVICE]):
        with serving(program) as client:
            if turn == 0:
                client.add_standing_query({"name": "live", "trigger": {}})
            use_old_features(client, turn)
            if program == RECSERVICE:  # New queries store nothing.
                assert client.recommend(FANS[-1], order="newest").results[0].item == f"show {turn}"
                assert not client.check_visibility(FANS[0], accounts=["star"]).results[0].visible
            shows = [f"show {each}" for each in range(turn + 1)]
            for each in range(turn + 1):
                assert (items(client, f"newcomer {each}"), items(client, FANS[each])) == (shows, [])
            eventually(lambda: not client.get_standing_query("live").lag)
            responses = client.subscribe("live", stop_at_end=True)
            assert [c.item for r in responses for c in r.candidates if c.user == FANS[-1]] == shows


@pytest.mark.parametrize(
    ("config", "use"),
    [
        (BLOCKS, lambda client: client.publish_items([ItemRecord("show", hidden=True)], wait=True)),
        (BLOCKS, lambda client: client.publish_accounts([AccountRecord("star", True)], wait=True)),
        (BLOCKS + '[catalog]\nunknown = "hide"\n', lambda _: None),
        (BLOCKS + "both_ways = true\n", lambda _: None),
    ],
    ids=["item record", "account record", "unknown", "both_ways"],
)
def test_after_the_first_restriction_the_old_release_refuses_the_folder(
    serving, old, plain_start, config, use
):
    with serving(old) as client:
        client.publish_follows([Follow("star", "fan 0")], context="blocks", wait=True)
        client.publish([Event("star", "show")], wait=True)
        assert items(client, "fan 0") == ["show"]
    with serving(RECSERVICE, config) as client:
        use(client)
        assert items(client, "fan 0") == []

    refused = subprocess.run([*old, *plain_start], capture_output=True, text=True, timeout=120)
    assert refused.returncode == 1
    assert "coordination.json has format version 2" in refused.stderr
    if config != BLOCKS:
        assert "which these settings lack" in run(*plain_start, status=1)
    with serving(RECSERVICE, config) as client:  # The refused starts have harmed nothing.
        assert items(client, "fan 0") == []


def test_the_client_raises_if_an_old_server_drops_its_records(serving, old):
    with serving(old) as client:
        with pytest.raises(UpgradeNeededError, match="took 0 of 1 records"):
            client.publish_items([ItemRecord("show", hidden=True)], wait=True)
        with pytest.raises(UpgradeNeededError, match="took 0 of 1 records"):
            client.publish_accounts([AccountRecord("star", hidden=True)])
