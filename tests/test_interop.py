"""Programs that share no code with RecService work with it, by the manual's very commands."""

import csv
import json
import shutil

import pytest

from recservice import Client
from tests.manual import ROOT, Shell, blocks, commands
from tests.support import build, eventually

with (ROOT / "examples/data/follows.csv").open() as file:
    FOLLOWS = list(csv.reader(file))[1:]


def needs(*programs):
    missing = [program for program in programs if not shutil.which(program)]
    return pytest.mark.skipif(bool(missing), reason=f"not installed: {', '.join(missing)}")


@needs("ruby", "protoc", "grpc_ruby_plugin")
def test_a_generated_client_in_ruby(tmp_path):
    [example], [promised] = (blocks(each, "api.md", "Other languages") for each in ("sh", "text"))
    build(tmp_path / "snapshots", FOLLOWS)
    with Shell(tmp_path) as shell, Client(shell.address) as client:
        shell.run("recservice serve &")
        client.wait_until_ready()
        assert "".join(map(shell.run, commands(example))) == promised.text


@needs("kcat")
def test_kcat_feeds_the_topics_and_reads_the_candidates(own_broker, tmp_path):
    [example] = blocks("sh", "topics.md", "With kcat")
    *feeding, reading = commands(example)
    build(tmp_path / "snapshots", FOLLOWS)
    with Shell(tmp_path, own_broker.address) as shell, Client(shell.address) as client:
        for command in feeding:
            shell.run(command)
            if "kcat" in command:  # The pause that the manual asks for.
                client.publish_follows([], wait=True)
                client.erase(wait=True)
                client.publish([], wait=True)
        eventually(lambda: client.get_standing_query("goes-live").candidates_emitted)
        records = [line.split(" ", 1) for line in shell.run(reading).splitlines()]
        assert [result.item for result in client.recommend("newt").results] == ["heron-live-12"]

    followers = {user for user, influencer in FOLLOWS if influencer == "heron"}
    assert "wren" in followers
    assert {key for key, _ in records} == followers - {"wren"} | {"newt"}
    for key, value in records:
        candidate = json.loads(value)
        assert (candidate["user"], candidate["item"]) == (key, "heron-live-12")
        assert [proof["user"] for proof in candidate["influencers"]] == ["heron"]
