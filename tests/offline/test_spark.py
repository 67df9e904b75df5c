"""The Spark build, on two executor processes, is held to the local one."""

import gzip
import json
import os
import random
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark import TaskContext

from recservice.algorithms.walks.circle import WalkSettings
from recservice.errors import InvalidInputError, UnavailableError
from recservice.formats.files import ReadOptions, ReadReport, read_follows
from recservice.formats.files import splits as pieces
from recservice.graphs.snapshot import url
from recservice.graphs.snapshot.store import SnapshotStore
from recservice.graphs.snapshot.url import locate
from recservice.kernels.ids import keys_of, partition_of
from recservice.offline.build.context import BuildOptions, build_context
from recservice.offline.derive.community_job import CommunityJob, derive_communities
from recservice.offline.derive.component import DeriveOptions, derive
from recservice.offline.derive.real_graph import TieSettings, derive_real_graph
from recservice.offline.derive.runners import on_spark
from recservice.offline.derive.walk_jobs import CircleJob, SuggestionJob
from recservice.offline.spark import build as spark_build
from recservice.offline.spark import steps as spark_steps
from recservice.offline.spark.build import build_on_spark
from recservice.offline.spark.session import spark_context
from tests.matrices import clubs
from tests.offline.test_real_graph import random_logs
from tests.support import build, run, texts

MASTER = "local-cluster[2,1,1024]"
SETTINGS = """
spark.driver.host 127.0.0.1
spark.driver.bindAddress 127.0.0.1
spark.ui.enabled false
spark.task.maxFailures 2
"""
COLLIDING = ("dpbpbkkjlfljpmak", "nmlbeeainpbcmbgp")  # Found by a birthday search.


@pytest.fixture(scope="module")
def configured(tmp_path_factory, pytestconfig):
    folder = tmp_path_factory.mktemp("spark")
    (folder / "spark-defaults.conf").write_text(SETTINGS)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_CONF_DIR", str(folder))
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("PYTHONPATH", str(pytestconfig.rootpath), prepend=os.pathsep)
        yield


@pytest.fixture(scope="module")
def spark(configured):
    with spark_context("test", MASTER) as context:
        yield context


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "WHOLE_FILE_BYTES", 0)
    monkeypatch.setattr(pieces, "PIECE_ROWS", 1000)


@pytest.fixture
def both(spark, tmp_path):
    """Builds each way, and returns the outcome that they must share: an error, or the reports."""

    def outcome(build, out):
        store, report = SnapshotStore(out), ReadReport()
        before = store.versions()
        try:
            manifest, component, _ = build(report, store)
        except InvalidInputError as error:
            assert store.versions() == before
            return str(error)
        store.verify(manifest.version)  # So equal checksums mean equal files.
        return replace(component, folder=""), report

    def compare(path, out=tmp_path / "spark", skip_bad_rows=False, **options):
        reading, building = ReadOptions(skip_bad_rows=skip_bad_rows), BuildOptions(**options)
        local = outcome(
            lambda report, store: build_context(
                read_follows(path, reading, report), store, building
            ),
            tmp_path / "local",
        )
        on_spark = partial(build_on_spark, spark, path, reading, options=building)
        assert outcome(on_spark, out) == local
        return local

    return compare


def write_numbers(path, rows=3000, missing=()):
    rng = random.Random(rows)
    users = [None if row in missing else rng.randrange(80) for row in range(1, rows + 1)]
    table = pa.table({"src": users, "dst": rng.choices(range(80), k=rows)})
    pq.write_table(table, path, row_group_size=600)
    return path


@pytest.fixture
def folder(tmp_path):
    """Every format, with weights, repeats, self-follows, and ids that are numbers, text or both."""
    rng, folder = random.Random(1), tmp_path / "follows"
    ids = [*map(str, range(-3, 40)), "007", str(2**63), *(f"näme {n}" for n in range(40))]
    rows = "".join(
        f"{rng.choice(ids)},{rng.choice(ids)},{rng.choice([0, 0.5, 7])}\n" for _ in range(2000)
    )
    (folder / "weight=3").mkdir(parents=True)
    write_numbers(folder / "weight=3/numbers")
    (folder / "a.csv.gz").write_bytes(gzip.compress(f"user,influencer,weight\n{rows}".encode()))
    (folder / "b.jsonl").write_text('{"user": 1, "influencer": "json"}\n')
    (folder / "empty").touch()
    (folder / "_SUCCESS").write_text("not data")
    return folder


def test_numbers_in_row_groups_at_a_relative_path(both, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    file = write_numbers(Path("follows.parquet"))
    cut = [piece.row_groups for piece in pieces.find_pieces(file)]
    assert cut == [range(2), range(2, 4), range(4, 5)]
    component, report = both(file, out="out", partitions=3)
    assert (report.files, report.rows) == (1, 3000)
    assert all(component.counts.values())


def test_a_folder_of_every_format_undirected(both, folder):
    component, report = both(folder, partitions=5, undirected=True)
    assert (report.files, report.rows) == (4, 5001)
    assert all(component.counts.values())


def test_empty_partitions(both, tmp_path):
    (tmp_path / "f.csv").write_text("a,b\nc,c\n")
    assert both(tmp_path / "f.csv", partitions=6)[0].counts["edges"] == 1


def test_from_s3_to_s3(both, folder, s3, tmp_path):
    follows = locate(s3) / "follows"
    for file in filter(Path.is_file, folder.rglob("*")):
        (follows / str(file.relative_to(folder))).write(file.read_bytes())
    component, _ = both(follows, out=s3, partitions=2)
    from_disk = build_context(
        read_follows(folder, ReadOptions(), ReadReport()),
        SnapshotStore(tmp_path / "from-disk"),
        BuildOptions(partitions=2),
    )
    assert component.checksums == from_disk.component.checksums
    assert both(follows / "no") == (f"{follows}/no: cannot be read: No such file or directory.")


def test_bad_rows_are_told_or_counted_in_the_order_of_the_input(both, tmp_path):
    (tmp_path / "in").mkdir()
    write_numbers(tmp_path / "in/a.parquet", missing={1500, 2999})
    (tmp_path / "in/b.csv").write_text("user,influencer,weight\n" + "a,b,1\na,c,high\n" * 4)
    assert "a.parquet, row 1500: the user is missing" in both(tmp_path / "in", partitions=1)
    _, report = both(tmp_path / "in", partitions=1, skip_bad_rows=True)
    assert report.skipped == {"missing user": 2, "weight not a number": 4}


@pytest.mark.parametrize(
    ("content", "problem"),
    [
        (b"user,influencer\n", "there are no follows in it"),
        (b"a,a\n", "Every row is a self-follow"),
        (b"PAR1\x15 cut short", "truncated or damaged"),
    ],
)
def test_input_that_builds_nothing(both, tmp_path, content, problem):
    (tmp_path / "follows").write_bytes(content)
    assert problem in both(tmp_path / "follows", partitions=1)
    assert list(tmp_path.glob("spark/components/*")) == []


@pytest.mark.parametrize("partitions", [1, 3])
def test_ids_that_collide(both, tmp_path, partitions):
    assert len(set(keys_of(texts(COLLIDING)))) == 1
    assert partition_of(b"1", 3) != partition_of(b"2", 3)
    (tmp_path / "f.csv").write_text("user,influencer\n1,{}\n2,{}\n".format(*COLLIDING))
    assert "same 63-bit hash" in both(tmp_path / "f.csv", partitions=partitions)


def test_tasks_that_fail_after_their_work_count_once(both, tmp_path, monkeypatch):
    def failing_once(task):
        def attempt(*arguments):
            yield from task(*arguments)
            if not TaskContext.get().attemptNumber():
                (tmp_path / task.__name__).touch()
                raise OSError("the first attempt fails")

        return attempt

    for module, name in ((spark_build, "_read"), (spark_steps, "_index")):
        monkeypatch.setattr(module, name, failing_once(getattr(module, name)))
    (tmp_path / "f.csv").write_text("a,b\nc,d\nc,d\ne,\n")
    assert both(tmp_path / "f.csv", partitions=1, skip_bad_rows=True)[1].rows == 3
    assert {"_read", "_index"} <= {path.name for path in tmp_path.iterdir()}


def test_a_task_that_keeps_failing_is_told_in_one_line(spark):
    def fail(_):
        raise UnavailableError("The disk is away.")

    with pytest.raises(UnavailableError) as caught, spark_context("build") as shared:
        shared.parallelize([1], 1).foreach(fail)
    assert str(caught.value) == (
        "The build failed on Spark: recservice.errors.UnavailableError: The disk is away. "
        "The executors' logs have more."
    )


def test_an_outage_while_parquet_is_read_is_not_bad_input(s3, tmp_path, monkeypatch):
    """Spark must try that task again."""
    follows = locate(s3) / "follows.parquet"
    follows.write(write_numbers(tmp_path / "f").read_bytes())
    iter_batches = pq.ParquetFile.iter_batches

    def fail(*_):
        raise UnavailableError("S3 is away.")

    def lose_s3_after_the_footer(*arguments):
        monkeypatch.setattr(url._Reader, "readinto", fail)
        return iter_batches(*arguments)

    monkeypatch.setattr(url, "_READ_BYTES", 16)
    monkeypatch.setattr(pq.ParquetFile, "iter_batches", lose_s3_after_the_footer)
    with pytest.raises(UnavailableError, match="S3 is away"):
        list(read_follows(follows, ReadOptions(), ReadReport()))


def test_a_pipe_is_refused():
    with pytest.raises(InvalidInputError, match="standard input: other machines cannot read"):
        pieces.find_pieces(Path("-"))


def test_without_pyspark_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyspark.sql", None)
    with pytest.raises(InvalidInputError, match="pip install pyspark"), spark_context("build"):
        pass


@pytest.mark.usefixtures("configured")
def test_the_command(tmp_path, s3):
    file = write_numbers(tmp_path / "follows.parquet")
    command = ["build", file, "--out", s3, "--partitions", 2, "--json"]
    assert "Add --engine spark" in run(*command, "--master", "local[1]", status=1)
    local = json.loads(run(*command))
    printed = run(*command, "--engine", "spark", "--master", "local[1]")
    assert json.loads(printed) == local | {"version": 2}
    first, second = (SnapshotStore(s3).verify(version).components[0] for version in (1, 2))
    assert first.checksums == second.checksums


def test_communities_on_spark_are_the_local_ones(spark, tmp_path):
    build(tmp_path, clubs(4), partitions=3)
    job, options = CommunityJob(afresh=True), DeriveOptions(str(tmp_path), "follows", "default")
    here, there = (derive_communities(job, options, run)[0] for run in (map, on_spark(spark)))
    assert here.component.checksums == there.component.checksums
    assert here.component.counts["users"] == 80


def test_the_real_graph_on_spark_is_the_local_one(spark, tmp_path):
    logs, tie_settings = random_logs(tmp_path, 0)[2], TieSettings(10, {"x": 2, "absent": 3})
    options = DeriveOptions(str(tmp_path / "snapshots"), "follows", "real-graph")
    there = derive_real_graph(logs, tie_settings, options, spark).component
    assert logs.weighed == {"x"}
    here = derive_real_graph(logs, tie_settings, options).component
    assert here.checksums == there.checksums
    assert logs.report.rows == 2 * 800


def test_a_derivation_on_spark_is_the_local_one(spark, tmp_path):
    rng = random.Random(0)
    build(
        tmp_path,
        [(f"u{rng.randrange(50)}", f"u{rng.randrange(50)}") for _ in range(300)],
        partitions=3,
    )
    for job in (
        CircleJob(WalkSettings(steps=500), 10),
        SuggestionJob(WalkSettings(steps=500), 10, 1, 20),
    ):
        options = DeriveOptions(
            str(tmp_path), "follows", "circle" if job.kind == "context" else "follows"
        )
        here, there = (derive(job, options, runner).component for runner in (map, on_spark(spark)))
        assert (here.checksums, here.counts) == (there.checksums, there.counts)
        assert here.counts["edges"] > 400
