import time

import pytest

from recservice.log.base import Bookmark
from recservice.node.ingest.freshness import Freshness


def end(offset, topic_id="id", epoch=0):
    return Bookmark(topic_id, {0: offset}, {0: epoch})


def test_a_slow_lookup_of_the_logs_end_does_not_undo_a_later_one():
    freshness = Freshness()

    def overtaken():
        time.sleep(0.001)  # So that even a coarse clock tells the two apart.
        freshness.run_lookup(lambda: end(15))
        return end(10)

    freshness.run_lookup(overtaken)
    freshness.record_progress({0: 10}, end(0))
    assert (freshness.lag, freshness.as_of_ms) == (5, None)
    freshness.run_lookup(lambda: end(2))  # A log that was made anew does end earlier.
    assert freshness.ends == {0: 2}


@pytest.mark.parametrize("later", [end(43, epoch=1), end(3, topic_id="new")], ids=["cut", "new"])
def test_offsets_that_were_reached_in_another_log_do_not_end_a_wait(later):
    freshness = Freshness()
    freshness.record_progress({0: 45}, end(45))
    asked_at = time.monotonic()
    freshness.run_lookup(lambda: later)
    assert not freshness.wait_for_lookup(asked_at, 0)
    assert freshness.as_of_ms is None
    freshness.record_progress(later.positions, later)
    assert freshness.wait_for_lookup(asked_at, 0)
