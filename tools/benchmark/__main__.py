"""Run the cases one after another, and print their figures as a Markdown table."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from tools import generate_workload
from tools.benchmark.bench import Bench, Figure
from tools.benchmark.in_process import (
    catalog,
    engine,
    item_side,
    live,
    peers,
    scale,
    shapes,
    snapshots,
    walks,
)
from tools.benchmark.models import communities, link_prediction, quality
from tools.benchmark.served import (
    cluster,
    first_release,
    fronts,
    kafka,
    overload,
    service,
    soak,
    standing,
    timeline,
)

CASES = (
    "snapshot",
    "engine",
    "shapes",
    "item-side",
    "live",
    "catalog",
    "items-file",
    "walks",
    "fronts",
    "calls",
    "timeline",
    "overload",
    "embedded",
    "backlog",
    "kafka",
    "standing",
    "backtest",
    "first-start",
    "proxy",
    "cluster",
    "citations",
    "communities",
    "quality",
    "ranker",
    "scale",
    "soak",
)


def _figures(bench: Bench, args: argparse.Namespace) -> Iterator[Figure]:
    cases, graphjet_classpath = set(args.cases), args.graphjet
    if "citations" in cases and args.citations:
        yield from link_prediction.link_prediction(bench, args.citations, args.sbf)
    if "quality" in cases:
        for file in args.graphs:
            yield from quality.accounts(file)
        yield from quality.items(*args.reviews) if args.reviews else ()
    if not (cases := cases - {"citations", "quality"}):
        return
    yield from snapshots.build(bench)
    if "snapshot" in cases:
        yield from snapshots.against_hash_map(bench)
    if cases - {"snapshot", "scale", "soak"}:
        yield from service.publish(bench)
    os.sync()  # Or the writing would go on under the next case.
    needs_graphjet = graphjet_classpath and cases & {"engine", "fronts"}
    graphjet = peers.run_graphjet(bench, graphjet_classpath) if needs_graphjet else {}
    if "engine" in cases:
        yield from engine.queries(bench, graphjet)
        yield from engine.ingest(bench, graphjet)
    if "fronts" in cases:
        yield from fronts.fronts(bench, graphjet)
    if "item-side" in cases:
        graphjet = (
            peers.run_graphjet(bench, graphjet_classpath, "salsa") if graphjet_classpath else {}
        )
        yield from item_side.queries(bench, graphjet)
        yield from item_side.ingest(bench, graphjet)
        yield from item_side.reservoirs(bench)
    for name, case in {
        "shapes": shapes.shapes,
        "live": live.live,
        "catalog": catalog.catalog,
        "items-file": service.publish_items,
        "walks": walks.walks,
        "calls": service.calls,
        "timeline": timeline.timeline,
        "overload": overload.overload,
        "embedded": service.embedded,
        "backlog": kafka.backlog,
        "kafka": kafka.kafka,
        "standing": standing.standing,
        "backtest": first_release.backtest,
        "first-start": first_release.first_start,
        "proxy": cluster.proxy_cost,
        "scale": scale.scale,
        "soak": soak.soak,
    }.items():
        if name in cases:
            yield from case(bench)
    if "cluster" in cases:
        yield from cluster.proxy(bench)
        yield from cluster.assignment(bench)
    if "communities" in cases:
        yield from communities.communities(bench)
    if "ranker" in cases:
        yield from quality.ranker(bench)


def main() -> None:
    parser = argparse.ArgumentParser("python -m tools.benchmark", description=__doc__)
    parser.add_argument("--workload", type=Path, default=Path("workload"), help="made if missing")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument(
        "--graphjet", metavar="CLASSPATH", default=os.environ.get("GRAPHJET_CLASSPATH")
    )
    parser.add_argument("--sbf", metavar="CLASSPATH", default=os.environ.get("SBF_CLASSPATH"))
    parser.add_argument("--citations", type=Path, metavar="FILE", help="SNAP's cit-HepPh.txt.gz")
    parser.add_argument("--graphs", type=Path, nargs="+", default=[], help="to try the ranker on")
    parser.add_argument("--reviews", type=Path, nargs=2, help="Ciao's trust and ratings")
    parser.add_argument("--load-seconds", type=float, default=65, help="long enough for a seal")
    parser.add_argument("--soak-minutes", type=int, default=20)
    args = parser.parse_args()
    if not args.workload.exists():
        subprocess.run([sys.executable, generate_workload.__file__, args.workload], check=True)
    if not args.graphjet:
        print("GraphJet is left out: --graphjet names its classes.", file=sys.stderr)
    if not (args.citations and args.sbf):
        print("sbf is left out: it needs --citations, and --sbf for its classes.", file=sys.stderr)
    if not shutil.which("redis-server"):
        print("Redis is left out: redis-server is not on the PATH.", file=sys.stderr)
    print("| Case | Figure | Target |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(args.workload, Path(scratch), args.load_seconds, 60 * args.soak_minutes)
        for figure in _figures(bench, args):
            print(figure, flush=True)


if __name__ == "__main__":
    main()
