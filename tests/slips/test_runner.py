"""A short run of the slips, and proof that their checks can fail."""

import random
import subprocess
import sys

import pytest

from recservice import Event, Follow
from tests import clocks
from tests.slips.kinds import KINDS
from tests.slips.site import RIGHT, BrokenPromiseError, Site
from tests.slips.world import USERS, VIEWERS


def test_a_few_slips_break_no_promise():
    command = [sys.executable, "-m", "tests.slips.runner", "--seed", "1", "--slips", "12"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
    assert all(f"| {kind} |" in done.stdout or f"out: {kind}" in done.stdout for kind in KINDS)


def test_a_wrong_answer_and_a_lifted_block_are_caught(tmp_path, monkeypatch):
    monkeypatch.setenv(clocks.VARIABLE, "")
    monkeypatch.setattr("tests.slips.site._NOTICE_S", 0)
    site = Site(tmp_path, tmp_path, random.Random(0), None)
    try:
        site.load()
        assert site.judge("anything") == RIGHT
        site.client.publish(Event(user, "unknown to the oracle") for user in USERS[6:])
        with pytest.raises(BrokenPromiseError, match="It is wrong"):
            site.judge("anything")
        unmutes = [Follow(viewer, user, retract=True) for viewer in VIEWERS for user in USERS]
        site.client.publish_follows(unmutes, context="mutes")
        with pytest.raises(BrokenPromiseError, match="It shows what is blocked"):
            site.judge("anything")
    finally:
        site.stop(kill=True)
