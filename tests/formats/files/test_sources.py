import gzip
import io
import os
import tempfile
import time
from pathlib import Path

import pytest

from recservice.errors import InvalidInputError
from recservice.formats.files import ReadOptions, ReadReport, read_follows, stage_events, written_ms
from recservice.graphs.snapshot.url import Url, locate


def write_folder(root, files):
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(content)
    return root


def test_a_folder_is_read_in_order_each_file_by_its_own_header(follows, tmp_path):
    files = {
        "b/part-1": "target\tsource\n4\t3\n",
        "a'*?[0].csv": "source,target\n1,2\n",
        "c.jsonl": '{"user":5,"influencer":6}\n',
        "empty": "",
        "header-only": "source,target\n",
        "_SUCCESS": "not data",
        ".hidden/part": "7,8\n",
    }
    rows = follows(write_folder(tmp_path / "it's [here]", files))
    assert rows == [("1", "2", 1.0), ("3", "4", 1.0), ("5", "6", 1.0)]
    assert (follows.report.files, follows.report.rows) == (5, 3)


def test_an_error_names_the_file_in_the_folder(follows, tmp_path):
    folder = write_folder(tmp_path / "in", {"a": "1,2\n", "b\x1b": "1,2\n3,\n"})
    assert follows.error(folder).startswith(r"in/b\x1b, line 2: the influencer is missing")


def test_a_partition_folder_gives_its_field(events, tmp_path):
    folder = write_folder(tmp_path / "in", {"action=thumbs%20up/part-0": "user,item\nu,i\n"})
    assert events(folder) == [("u", "i", "thumbs up", None, False)]


def test_standard_input(follows, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(b"a,b\nc\n"))))
    assert follows.error(Path("-")).startswith("standard input, line 2: ")


def test_a_pipe(follows):
    reader, writer = os.pipe()
    os.write(writer, b"a,b\n")
    os.close(writer)
    assert follows(Path(f"/dev/fd/{reader}")) == [("a", "b", 1.0)]
    os.close(reader)


@pytest.mark.parametrize("content", ["", "\n\n", "# nothing\n", "source,target\n"])
def test_no_rows_is_an_error(follows, events, content):
    assert follows.error(content).startswith("follows.csv: there are no follows in it")
    assert events.error(content).startswith("events.csv: there are no events in it")


def test_only_bad_rows_is_an_error(follows):
    assert "Every row is bad" in follows.error("a,b,-1\n", skip_bad_rows=True)


def test_a_missing_file(follows, tmp_path):
    assert (
        follows.error(tmp_path / "no.csv") == "no.csv: cannot be read: No such file or directory."
    )


@pytest.mark.parametrize(
    ("content", "problem"),
    [
        (gzip.compress(b"a,b\n" * 9999)[:-12], "gzip data is truncated or damaged"),
        (gzip.compress(b"a,b\n" * 9999)[:-8] + bytes(8), "gzip data is truncated or damaged"),
        (b"PK\x03\x04...", "Excel workbook"),
        (b"\x28\xb5\x2f\xfd...", "zstd"),
    ],
    ids=["truncated", "checksum", "xlsx", "zstd"],
)
def test_an_unreadable_file_is_never_skipped(follows, content, problem):
    assert problem in follows.error(content, skip_bad_rows=True)


@pytest.mark.parametrize("flag", ["encoding", "delimiter"])
def test_an_unusable_flag_is_named(follows, flag):
    assert follows.error("a,b\n", **{flag: '"'}).startswith(f"--{flag} ")


def test_input_was_written_when_its_oldest_file_was(tmp_path):
    times_ns = {"a": 9_000_000, "b/part": 7_999_999, "_SUCCESS": 1_000_000}
    folder = write_folder(tmp_path / "in", dict.fromkeys(times_ns, "1,2\n"))
    for name, time_ns in times_ns.items():
        os.utime(folder / name, ns=(0, time_ns))
    assert (written_ms(folder), written_ms(folder / "a")) == (7, 9)


def test_pipes_and_empty_folders_have_no_time_of_writing(tmp_path):
    assert written_ms(tmp_path) is None
    os.mkfifo(tmp_path / "pipe")
    assert written_ms(tmp_path / "pipe") is None
    assert written_ms(Path("-")) is None


def test_the_time_of_a_missing_file_is_an_error(tmp_path):
    with pytest.raises(InvalidInputError, match="no: cannot be read: No such file"):
        written_ms(tmp_path / "no")


def test_input_on_object_storage(s3, live_follows, monkeypatch):
    folder, started_ms = locate(s3) / "follows", int(time.time()) * 1000
    (folder / "part").write(b"a,b\n")
    assert live_follows(folder) == [("a", "b", 1.0, None, False)]
    assert started_ms <= written_ms(folder) == written_ms(folder / "part") <= time.time() * 1000

    undated = [entry._replace(modified_s=0) for entry in folder.entries()]
    monkeypatch.setattr(Url, "entries", lambda _: undated)
    assert written_ms(folder) is None


def test_progress_rises_to_one(tmp_path):
    folder = write_folder(tmp_path / "in", {"a": "1,2\n", "b": "1,2\n" * 3})
    of_follows, of_events = [], []
    list(read_follows(folder, ReadOptions(), ReadReport(), of_follows.append))
    with stage_events(folder, ReadOptions(), ReadReport(), of_events.append):
        assert of_events == [0.125, 0.25, 0.625, 1.0, 1.0]
    assert of_follows == [0.25, 1.0, 1.0]


def test_nothing_is_left_on_disk_after_an_error(events, tmp_path, monkeypatch):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    assert "line 2" in events.error("user,item,time\nu,i,soon\n")
    assert not list(scratch.iterdir())
