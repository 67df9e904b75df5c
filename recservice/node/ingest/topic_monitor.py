"""Checking periodically that a server's topics can take writes, and can survive a lost broker."""

from collections.abc import Callable, Mapping
from contextlib import suppress

from recservice.errors import UnavailableError
from recservice.log.base import Log
from recservice.node.problems import Problems
from recservice.node.workers import Workers

_EVERY_S = 5
# The pause after each topic, so that having more topics does not raise the rate of requests.
_PAUSE_S = 0.5


def watch_topics(
    log: Log, topics: Callable[[], Mapping[str, bool]], problems: Problems, workers: Workers
) -> None:
    """Start a thread that reports each topic's troubles. The embedded log needs none.

    `topics` gives the topics to check, and for each whether to check its replicas too.
    """

    def watch() -> None:
        previous: Mapping[str, bool] = {}
        while not workers.stopping.wait(max(_EVERY_S - _PAUSE_S * len(previous), _PAUSE_S)):
            current = topics()
            for topic in previous.keys() - current.keys():
                problems.clear(f"topic {topic}")
            for topic, check_replicas in current.items():
                # The topic's readers and writers report an outage. Here the last finding stays.
                with suppress(UnavailableError):
                    troubles = log.troubles(topic, check_replicas)
                    problems.report_if(bool(troubles), f"topic {topic}", troubles)
                if workers.stopping.wait(_PAUSE_S):
                    return
            previous = current

    if log.is_shared:
        workers.start("watch topics", watch, abandon=True)
