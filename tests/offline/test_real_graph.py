"""The real graph against plain Python."""

import random
from collections import defaultdict

import pytest
from typer.testing import CliRunner

from recservice.cli.main import app
from recservice.formats.files import ReadOptions, ReadReport
from recservice.graphs.snapshot.store import SnapshotStore
from recservice.offline.derive.component import DeriveOptions
from recservice.offline.derive.edges import edges_in
from recservice.offline.derive.real_graph import InteractionLogs, TieSettings, derive_real_graph
from tests.oracle import Happened, live_events, ties
from tests.support import build, run


def random_logs(folder, seed):
    rng = random.Random(seed)
    ids = [str(n) if seed % 2 or n % 2 else f"é'{n}" for n in range(12)]
    follows = [(*rng.sample(ids, 2), rng.choice([1, 3])) for _ in range(30)]
    events = [
        Happened(*rng.choices(ids, k=2), rng.choice("xyz"), rng.randrange(50), rng.random() < 0.2)
        for _ in range(600)
    ]
    files = [folder / "one.csv", folder / "two.csv"]
    for file, some in zip(files, (events[:400], events[200:]), strict=True):
        lines = ["user,target,action,time,retract", *(",".join(map(str, e)) for e in some)]
        file.write_text("\n".join(lines))
    build(folder / "snapshots", follows, partitions=3)
    return follows, events, InteractionLogs(files, ReadOptions(time_unit="ms"), ReadReport())


def weights_in(snapshots, version):
    context = SnapshotStore(snapshots).open(version).contexts["real-graph"]
    rows = (row for each in context.partitions.values() for row in edges_in(each).to_pylist())
    return {(str(row["user"]), str(row["influencer"])): row["weight"] for row in rows}


@pytest.mark.parametrize("seed", range(6))
def test_ties_are_decayed_counts_by_action_and_the_weakest_go(seed, tmp_path):
    follows, events, logs = random_logs(tmp_path, seed)
    tie_settings = TieSettings(10, {"x": 3, "y": 0}, 0.5, 2, 0.4, [4, 99][seed % 2], seed % 3 == 0)
    options = DeriveOptions(str(tmp_path / "snapshots"), "follows", "real-graph")
    derive_real_graph(logs, tie_settings, options)
    sums, followed, expected = defaultdict(lambda: defaultdict(float)), ties(follows), {}
    for user, others in followed.items():
        sums[user].update({other: 2 * weight for other, weight in others.items()})
    for user, other, action, time_ms, _ in live_events(events):
        if user != other and (other in followed[user] or not tie_settings.only_followed):
            sums[user][other] += {"x": 3, "y": 0, "z": 0.5}[action] * 2 ** ((time_ms - 49) / 10)
    for user, others in sums.items():
        best = sorted((-float(f"{weight:.3g}"), other) for other, weight in others.items())
        expected |= {(user, other): -w for w, other in best[: tie_settings.limit] if -w >= 0.4}
    assert weights_in(options.snapshots, 2) == expected
    assert logs.weighed == {"x", "y"}


def test_a_weight_for_an_action_that_never_occurs_is_warned_of(tmp_path):
    build(tmp_path, [("a", "b")], partitions=1)
    (tmp_path / "log.csv").write_text("user,followee,action\na,b,like\n")
    command = ["derive", "real-graph", str(tmp_path / "log.csv"), "--snapshots", str(tmp_path)]
    done = CliRunner().invoke(app, [*command, "--action-weight=like=2", "--action-weight=lkie=3"])
    assert done.exit_code == 0
    assert 'Warning: --action-weight names "lkie", which' in done.stderr


def test_the_command_runs_on_a_bare_snapshot_and_counts_rows_without_times(tmp_path):
    build(tmp_path, [("a", "b")])
    derive = "derive", "real-graph", "--snapshots", tmp_path
    assert "1 account for 1 user" in run(*derive)
    (tmp_path / "log.csv").write_text("user,followee\na,b\na,c\na,c\n")
    run(*derive, tmp_path / "log.csv", "--follow-weight", 4)
    assert weights_in(tmp_path, 3) == {("a", "b"): 5, ("a", "c"): 2}
    (tmp_path / "late.csv").write_text("user,followee,time\na,b,2999-01-01\n")
    assert "line 2" in run(*derive, tmp_path / "late.csv", status=1)
    assert "Every tie was pruned" in run(*derive, "--min-weight", 9, status=1)
    assert "finite and not negative" in run(*derive, "--action-weight", "x=nan", status=1)
