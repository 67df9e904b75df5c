import time

from recservice.serving.feeds.freshness import Freshness


def test_a_slow_sighting_of_the_logs_end_does_not_undo_a_later_one():
    freshness = Freshness()

    def overtaken():
        time.sleep(0.001)  # So that even a coarse clock tells the two apart.
        freshness.sight(lambda: {0: 15})
        return {0: 10}

    freshness.sight(overtaken)
    freshness.graph_reached({0: 10})
    assert (freshness.lag, freshness.as_of_ms) == (5, None)
    freshness.sight(lambda: {0: 2})  # A log that was made anew does end earlier.
    assert freshness.ends == {0: 2}
