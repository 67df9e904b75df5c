"""Splits, scores and feedback, against plain Python; and the command as a whole."""

import json
import random
from collections import Counter, defaultdict
from contextlib import ExitStack
from html.parser import HTMLParser

import numpy as np
import pytest

from recservice.evaluation import studies
from recservice.evaluation.feedback import AttributionWindows, feedback_of
from recservice.evaluation.scores import bootstrap, scores_of
from recservice.evaluation.splits import EvaluationPlan, split_events, split_follows
from recservice.formats.files import ReadOptions, ReadReport
from recservice.formats.files.fields import EVENTS, IMPRESSIONS, LIVE_FOLLOWS, OUTCOMES
from recservice.formats.files.staging import stage
from recservice.graphs.snapshot.store import SnapshotStore
from tests.matrices import clubs
from tests.oracle import Changed, Happened, live_events, ties
from tests.support import run


def write_rows(path, layout, rows):
    lines = [layout.fields[: len(rows[0])], *rows]
    path.write_text("".join(",".join(map(str, line)) + "\n" for line in lines))
    return path


@pytest.fixture
def staged(tmp_path):
    with ExitStack() as held:

        def stage_rows(layout, rows):
            file = write_rows(tmp_path / "rows.csv", layout, rows)
            return held.enter_context(
                stage(layout, file, ReadOptions(time_unit="ms"), ReadReport())
            )

        yield stage_rows


def pairs_in(split, query):
    return {(row["user"], row["target"]) for row in split.select(query)}


@pytest.mark.parametrize("seed", range(5))
def test_a_split_by_time_has_the_follows_that_stood_then(seed, staged):
    rng = random.Random(seed)
    changes = [
        Changed(*rng.choices("abcdefg", k=2), 1, rng.randrange(20), rng.random() < 0.3)
        for _ in range(80)
    ]
    split = split_follows(staged(LIVE_FOLLOWS, changes), EvaluationPlan(holdout=0.3))
    assert split.cut_ms == sorted(change.time_ms for change in changes)[55]
    then, now = (
        {(user, other) for user, others in ties([], some).items() for other in others}
        for some in ([c for c in changes if c.time_ms < split.cut_ms], changes)
    )
    assert (pairs_in(split, split.known), pairs_in(split, split.future)) == (then, now - then)


def test_a_random_split_keeps_repeats_and_both_directions_together(staged):
    follows = clubs(10) * 2 + [pair[::-1] for pair in clubs(10)]
    split = split_follows(staged(LIVE_FOLLOWS, follows), EvaluationPlan(undirected=True))
    future = pairs_in(split, split.future)
    assert future == {pair[::-1] for pair in future} == {*follows} - pairs_in(split, split.known)
    assert 0.07 < len(future) / len({*follows}) < 0.13
    events = split_events(
        staged(EVENTS, [(*pair, n) for pair in clubs(10) for n in "xy"]), EvaluationPlan()
    )
    assert len(events.select(events.past)) == 2 * (1000 - len(events.select(events.future))) < 2000


def test_scores_by_hand():
    scores = scores_of([["a", "b", "c"], ["a"]], [{"b", "c", "x", "y"}, {"a"}], 3, 6)
    ndcg = ((1 / np.log2(3) + 0.5) / (1.5 + 1 / np.log2(3)) + 1) / 2
    assert {name: each.value for name, each in scores.items()} == pytest.approx(
        {"recall": 0.75, "precision": 0.5, "ndcg": ndcg, "coverage": 0.5}
    )


def test_an_interval_holds_the_truth_about_as_often_as_it_says():
    draws = np.random.default_rng(0).random((100, 200)) < 0.3
    assert 88 <= sum(low < 0.3 < high for _, low, high in map(bootstrap, draws)) < 100


def test_nothing_from_the_future_reaches_the_algorithms(staged, monkeypatch):
    """Two futures, one with loud news in it, give the same files and the same answers."""
    past = [(*pair, 1, 10) for pair in clubs(3)]
    deeds = [(user, f"post-by-{star}", "like", 10) for user, star in clubs(3, 1)]
    fans, seen = sorted({user for user, *_ in past}), []

    def score(self, study, split, truth, ours):
        seen.append({name: [ask(fan) for fan in fans[::7]] for name, ask in ours.items()})

    def serving(self, options, graph, serve=studies.Evaluator._serving):
        components = SnapshotStore(options.snapshots).latest().components
        seen.append((graph.get("half_life"), {each.kind: each.checksums for each in components}))
        return serve(self, options, graph)

    monkeypatch.setattr(studies.Evaluator, "_score", score)
    monkeypatch.setattr(studies.Evaluator, "_serving", serving)
    monkeypatch.setattr(studies, "on_processes", lambda _: map)
    evaluator = studies.Evaluator(EvaluationPlan(split_ms=20))
    for news, undone in (("dull", 0), ("loud", 40)):
        follows = [(fan, news, 1, 20, False) for fan in fans]
        follows += [(user, star, 1, 10**6, True) for user, star, *_ in past[:undone]]
        events = [(fan, news, "like", 20, False) for fan in fans]
        events += [(*deed[:3], 10**9, True) for deed in deeds[:undone]]
        graph = staged(LIVE_FOLLOWS, [(*row, False) for row in past] + follows)
        evaluator.accounts(graph)
        evaluator.items(graph, staged(EVENTS, [(*row, False) for row in deeds] + events))
    assert seen[:4] == seen[4:]
    assert seen[0][1].keys() == {"context", "communities", "ranker"}
    assert all(seen[1]["ranker"] + seen[3]["salsa, decayed"] + seen[3]["communities"])


@pytest.mark.parametrize("seed", range(6))
def test_feedback_credits_the_latest_impression_once(seed, staged):
    rng, actions = random.Random(seed), ["like", "reply", "follow"][: 2 + seed % 2]
    times = rng.sample(range(400), 150)
    shown = [(*rng.choices("abcd", k=2), rng.choice(["x/1", "x/2", "y"]), t) for t in times]
    events = [
        Happened(
            *rng.choices("abcd", k=2), rng.choice(actions), rng.randrange(400), rng.random() < 0.02
        )
        for _ in range(300)
    ]
    live, accepted, expected = (
        sorted(live_events(events), key=lambda e: e.time_ms),
        {},
        defaultdict(Counter),
    )
    for event in live:
        before = [each for each in shown if each[:2] == event[:2] and each[3] <= event.time_ms]
        last = max(before, key=lambda each: each[3], default=None)
        if last and event.time_ms - last[3] <= 20 and (event.action == "follow" or not seed % 2):
            accepted.setdefault(last, event.time_ms)
    credits = [(each[2], "impressions") for each in shown] + [(e[2], "accepted") for e in accepted]
    for event in live:
        before = [
            e for e, at in accepted.items() if e[:2] == event[:2] and 0 <= event.time_ms - at <= 50
        ]
        if before and event.action != "follow":
            credits.append((max(before, key=accepted.get)[2], "engaged"))
    for variant, what in credits:
        for name in {variant, "x/*" if "/" in variant else variant}:
            expected[name][what] += 1
    rows = feedback_of(
        staged(IMPRESSIONS, shown * 2), staged(OUTCOMES, events * 2), AttributionWindows(20, 50)
    ).rows
    assert rows.keys() == expected.keys()
    for name, counts in expected.items():
        row, impressions = rows[name], counts["impressions"]
        engaged = counts["engaged"] - counts["accepted"] * (1 - seed % 2)
        assert row["impressions"] == impressions
        assert row["follow_through"].value == counts["accepted"] / impressions > 0
        assert row["engagement_per_impression"].value == engaged / impressions


def test_an_unfollow_takes_its_follow_back_and_accepting_actions_can_be_named(staged):
    shown = staged(IMPRESSIONS, [("a", "star", "who", 1), ("a", "post", "what", 1)])
    deeds = [("a", "star", "follow", 2), ("a", "star", "unfollow", 3), ("a", "post", "open", 2)]
    rows = feedback_of(
        shown, staged(OUTCOMES, deeds), AttributionWindows(), ["follow", "open"]
    ).rows
    assert [rows[name]["follow_through"].value for name in ("who", "what")] == [0, 1]
    assert not any(row["engagement_per_impression"].value for row in rows.values())


def test_the_command_writes_its_reports(tmp_path):
    markup, at = "<script>alert(1)</script>", 1_700_000_000
    events = [
        (user, f"post-by-{star}", "like", at + n % 97) for n, (user, star) in enumerate(clubs(4, 1))
    ]
    config = tmp_path / "settings.toml"
    config.write_text('[blends.mix]\nof = "items"\nsources = [{}, {algorithm = "salsa"}]')
    printed = run(
        *("evaluate", write_rows(tmp_path / "f.csv", LIVE_FOLLOWS, clubs(4)), "--limit", 3),
        *("--events", write_rows(tmp_path / "e.csv", EVENTS, events), "--config", config),
        *("--impressions", write_rows(tmp_path / "i.csv", IMPRESSIONS, [("a", "b", markup, at)])),
        *("--outcomes", write_rows(tmp_path / "o.csv", OUTCOMES, [("a", "b", "follow", at)])),
        *("--out", tmp_path / "report"),
    )
    assert "The follows have no times" in printed
    report = json.loads((tmp_path / "report.json").read_text())
    for subject, best in (("accounts", "ranker"), ("items", "blend mix")):
        rows = report[subject]["rows"]
        assert rows[best]["recall"]["low"] > rows["popular"]["recall"]["high"]
    assert report["feedback"]["rows"][markup]["follow_through"]["value"] == 1

    page, tags, texts = HTMLParser(), Counter(), []
    page.handle_starttag, page.handle_data = lambda tag, _: tags.update([tag]), texts.append
    page.feed((tmp_path / "report.html").read_text())
    assert markup in texts
    assert (tags["script"], tags["link"], tags["figure"]) == (0, 0, 14)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "Name a file"),
        (["--impressions", "f.csv"], "go together"),
        (["f.csv", "--holdout", "nan"], "between 0 and 1"),
        (["f.csv", "--out", "no/such"], "a folder that exists"),
        (["f.csv", "--min-history", 9], "No user has rows both"),
    ],
)
def test_wrong_flags_are_explained(flags, message, tmp_path):
    write_rows(tmp_path / "f.csv", LIVE_FOLLOWS, clubs(1))
    assert message in run("evaluate", *flags, status=1, cwd=tmp_path)
