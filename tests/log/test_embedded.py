import sqlite3
from contextlib import closing

import pytest

from recservice.errors import DamagedFileError, RecServiceError
from recservice.log.base import Gap
from recservice.log.embedded import EmbeddedLog
from tests.support import numbered_records, read_to_end


@pytest.fixture
def log(tmp_path):
    with closing(EmbeddedLog(tmp_path / "log.sqlite")) as log:
        log.open_topic("t")
        for start in range(0, 400, 10):
            log.append("t", numbered_records(start, start + 10), 1)
        yield log


def numbers_from(log, offset):
    values, gaps = read_to_end(log, "t", {0: offset})
    return list(map(int, values)), gaps


def test_reading_what_was_trimmed_reports_the_gap(log):
    log.trim("t", {0: 385})
    assert log.starts("t") == {0: 380}
    assert numbers_from(log, 3) == (list(range(380, 400)), [Gap(0, 3, 380)])
    log.trim("t", {0: 400})
    assert numbers_from(log, 3) == ([], [Gap(0, 3, 400)])


def test_a_position_past_the_end_is_a_gap_and_skips_nothing(log):
    assert numbers_from(log, 1000) == (list(range(400)), [Gap(0, 1000, 0)])


def test_a_damaged_row_is_a_gap_and_the_stream_goes_on(log, tmp_path):
    with closing(sqlite3.connect(tmp_path / "log.sqlite")) as database, database:
        database.execute("UPDATE batches SET records = x'ffffffff' WHERE start_offset = 20")
    assert numbers_from(log, 0) == ([*range(20), *range(30, 400)], [Gap(0, 20, 30)])


def test_a_later_format_and_a_foreign_file_are_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / "later")) as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(DamagedFileError, match="has format version 2"):
        EmbeddedLog(tmp_path / "later")
    (tmp_path / "foreign").write_text("not a database" * 100)
    with pytest.raises(DamagedFileError, match="cannot be opened"):
        EmbeddedLog(tmp_path / "foreign")


def test_damage_anywhere_in_the_schema_gives_an_error_that_names_the_file(log, tmp_path):
    log.close()
    whole, file = (tmp_path / "log.sqlite").read_bytes(), tmp_path / "damaged.sqlite"
    messages = []
    for at in range(whole.index(b"CREATE"), whole.index(b"NOT NULL)") + 9, 3):
        file.write_bytes(whole[:at] + bytes([whole[at] ^ 0x80]) + whole[at + 1 :])
        try:
            with closing(EmbeddedLog(file)) as damaged:
                damaged.open_topic("t")
                damaged.append("t", numbered_records(400, 401), 1)
                assert numbers_from(damaged, 0) == (list(range(401)), [])
        except RecServiceError as error:
            messages.append(str(error))
        for leftover in tmp_path.glob("damaged.*"):
            leftover.unlink()
    assert len(messages) > 50
    assert all("damaged.sqlite" in each and "Restore it" in each for each in messages)
