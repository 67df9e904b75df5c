from contextlib import closing

import pytest

from recservice.errors import DamagedFileError
from recservice.log.late_deletion import LateDeletingLog
from tests.support import numbered_records

DELAY_S = 1000


@pytest.fixture
def elapsed(monkeypatch):
    """The monotonic clock's reading, in a list so that a test can move it."""
    now = [0.0]
    monkeypatch.setattr("recservice.log.late_deletion.monotonic", lambda: now[0])
    return now


def opened(tmp_path, max_bytes=10**9):
    log = LateDeletingLog(tmp_path / "log.sqlite", DELAY_S, max_bytes)
    log.open_topic("t")
    for start in range(log.ends("t")[0], 100, 10):
        log.append("t", numbered_records(start, start + 10), 1)
    return closing(log)


def first_kept(log, **options):
    log.delete_due(**options)
    return log.starts("t")[0]


def test_the_wait_goes_on_across_a_restart_but_not_while_stopped(tmp_path, elapsed):
    with opened(tmp_path) as log:
        log.trim("t", {0: 50})
        elapsed[0] += 600
        assert first_kept(log) == 0
    elapsed[0] += 10**6
    with opened(tmp_path) as log:
        log.trim("t", {0: 70})
        assert first_kept(log) == 0
        elapsed[0] += 600
        assert first_kept(log) == 50
        elapsed[0] += 600
        assert first_kept(log) == 70


def test_a_start_that_needs_the_records_cancels_their_deletion(tmp_path, elapsed):
    with opened(tmp_path) as log:
        log.trim("t", {0: 90})
        elapsed[0] += 999
    with opened(tmp_path) as log:
        elapsed[0] += 10**6
        assert first_kept(log) == 0  # This run has not said yet what it needs.
        log.trim("t", {0: 0})
        assert first_kept(log) == 0


def test_the_bound_on_bytes_and_a_full_disk_delete_the_oldest_first(tmp_path, elapsed):
    with opened(tmp_path, max_bytes=800) as log:
        for end in (30, 60):
            log.trim("t", {0: end})
            elapsed[0] += 100
        assert first_kept(log) == 30
        assert first_kept(log, is_space_low=True) == 60


def test_a_crash_that_costs_the_write_ahead_log_is_noticed(tmp_path):
    (crashed := tmp_path / "crashed").mkdir()
    with opened(tmp_path):
        for name in ("log.sqlite", "log.sqlite-mark"):
            (crashed / name).write_bytes((tmp_path / name).read_bytes())
    with pytest.raises(DamagedFileError, match=r"lacks the last 100 records.*log\.sqlite-mark"):
        opened(crashed)
    assert not (tmp_path / "log.sqlite-mark").exists()


def test_a_log_that_is_deleted_under_its_server_says_so(tmp_path):
    with opened(tmp_path) as log:
        assert not log.fault()
        (tmp_path / "log.sqlite").unlink()
        assert "has been deleted or replaced" in log.fault()
