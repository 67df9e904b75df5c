"""What both logs promise."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from recservice.graphs.realtime.graph import Retention
from recservice.kernels.texts import texts_from_list, texts_to_list
from recservice.log.embedded import EmbeddedLog
from recservice.log.kafka import KafkaLog
from recservice.log.window import window_start
from recservice.times import now_ms
from tests.support import eventually, numbered_records, read_to_end


@pytest.fixture(params=["embedded", "kafka"])
def open_log(request, tmp_path):
    if request.param == "embedded":
        return lambda: closing(EmbeddedLog(tmp_path / "log.sqlite"))
    address = request.getfixturevalue("kafka")
    return lambda: closing(KafkaLog(address, {}, 3))


@pytest.fixture
def log(open_log, topic):
    with open_log() as log:
        log.open_topic(topic)
        yield log


def test_records_outlive_the_process_and_the_topic_keeps_its_name(open_log, topic):
    values = [b"", b"\0\xff", *(b"%d" % n for n in range(10_000))]
    with open_log() as log:
        name, id_ = log.open_topic(topic), log.end(topic).topic_id
        log.append(topic, texts_from_list(values), 30)
    with open_log() as log:
        assert log.open_topic(topic) == name != log.open_topic(topic + ".other")
        assert log.end(topic).topic_id == id_
        assert sorted(read_to_end(log, topic, log.starts(topic))[0]) == sorted(values)


def test_an_empty_topic_ends_where_it_starts(log, topic):
    assert log.starts(topic) == log.ends(topic) == log.positions_at(topic, 0)
    with closing(log.reader(topic, {})) as reader:
        assert texts_to_list(reader.read(10, 0.05).values) == []


def test_a_reader_is_at_the_end_only_after_the_read_of_the_last_records(log, topic):
    log.append(topic, numbered_records(0, 5), 30)
    with closing(log.reader(topic, dict.fromkeys(log.ends(topic), 0))) as reader:
        counts = []
        eventually(lambda: counts.append(len(reader.read(10, 0.1).logged_ms)) or reader.reached_end)
    assert (sum(counts), counts[-1]) == (5, 0)


def test_a_reader_resumes_exactly_where_another_stopped(log, topic):
    before_ms = now_ms()
    log.append(topic, numbered_records(0, 9000), 30)
    first, places = [], set()
    with closing(log.reader(topic, {})) as reader:
        while len(first) < 5001:
            records = reader.read(min(777, 5001 - len(first)), 1)
            first += texts_to_list(records.values)
            places |= set(map(records.partition_and_offset, range(len(records.logged_ms))))
            assert all(before_ms <= logged_ms <= now_ms() for logged_ms in records.logged_ms)
        assert places == {
            (p, offset) for p, end in reader.positions.items() for offset in range(end)
        }
        rest, gaps = read_to_end(log, topic, reader.positions)
    assert (len(first), gaps) == (5001, [])
    assert sorted(map(int, first + rest)) == list(range(9000))


def test_a_reader_stops_exactly_where_it_is_told(log, topic):
    log.append(topic, numbered_records(0, 100), 30, keys=numbered_records(0, 100))
    until = log.ends(topic)
    log.append(topic, numbered_records(100, 200), 30, keys=numbered_records(0, 100))
    with closing(log.reader(topic, {}, until)) as reader:
        values = []
        eventually(
            lambda: (
                values.extend(texts_to_list(reader.read(1000, 0.1).values))
                or reader.positions == until
            )
        )
        assert (len(reader.read(1000, 0.1).logged_ms), reader.positions) == (0, until)
    assert sorted(map(int, values)) == list(range(100))


def test_appends_from_many_threads_all_arrive(log, topic):
    with ThreadPoolExecutor(8) as pool:
        list(
            pool.map(lambda n: log.append(topic, numbered_records(n, n + 5), 30), range(0, 200, 5))
        )
    assert sorted(map(int, read_to_end(log, topic, {})[0])) == list(range(200))


def test_a_new_node_starts_no_earlier_than_its_window_needs(log, topic):
    moments_ms = []
    for start in range(0, 500, 100):
        time.sleep(0.01)
        moments_ms.append(now_ms())
        log.append(topic, numbered_records(start, start + 100), 30)

    def replayed(retention, skew_ms=0):
        state = window_start(log, topic, retention, skew_ms, now_ms=moments_ms[-1] + 10_000)
        return set(map(int, read_to_end(log, topic, state.start)[0])), state.horizon_ms

    assert replayed(Retention(500)) == (set(range(500)), None)
    numbers, horizon_ms = replayed(Retention(150), skew_ms=60_000)
    assert set(range(350, 500)) <= numbers <= set(range(300, 500))
    assert moments_ms[3] <= horizon_ms - 60_000 < moments_ms[4]
    assert replayed(Retention(max_age_ms=10_000)) == (set(range(400, 500)), moments_ms[4])
