"""Getting an answer from one of several replicas, though some may be dead, hung or slow.

The best replica is asked first. If it fails, the next is asked at once. If it is slow, the next is
asked as well, and the first answer counts.
"""

import math
import queue
import random
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import grpc

from recservice.errors import (
    DeadlineError,
    OverloadedError,
    RecServiceError,
    UnavailableError,
    error_for,
)
from recservice.proxy.node_connection import Link, is_shed

_LAST_CHANCE_S = 1
_QUOTED_FAULTS = 3
# Another replica would say just the same.
_FINAL = {"INVALID_ARGUMENT", "NOT_FOUND", "ALREADY_EXISTS", "DEADLINE_EXCEEDED"}


class Question:
    def __init__(
        self,
        method: str,
        request: bytes,
        replicas: Callable[[], Iterable[Link]],
        subject: Callable[[], str],
        patience_s: float,
    ) -> None:
        """`replicas` is called for each try, since routes change. `subject` is for an error."""
        self.method, self.request, self.patience_s = method, request, patience_s
        self._replicas, self._subject = replicas, subject
        self.outcome: bytes | RecServiceError | None = None
        self.running: dict[Link, Any] = {}
        self.faults: dict[Link, str] = {}
        self.ask_more_at, self.is_shed = 0.0, False

    def next_replica(self) -> Link | None:
        untried = [k for k in self._replicas() if k not in self.running and k not in self.faults]
        if self.running:  # A slow answer is better than a stale one.
            best = min(link.standing() for link in self.running)
            untried = [link for link in untried if link.standing() <= best]
        return min(untried, key=lambda link: (link.rank(), random.random()), default=None)

    def unanswered(self) -> UnavailableError | OverloadedError:
        quoted = list(self.faults.items())[:_QUOTED_FAULTS]
        faults = "".join(f" {link.address}: {fault}" for link, fault in quoted)
        kind = OverloadedError if self.is_shed else UnavailableError
        return kind(f"No node answers for {self._subject()}.{faults}")

    def answer(self) -> bytes:
        if not isinstance(self.outcome, bytes):
            raise self.outcome or self.unanswered()
        return self.outcome


def ask(questions: Sequence[Question], deadline: float) -> None:
    """All at the same time. Returns when each has its outcome, or raises DeadlineError."""
    ended: queue.SimpleQueue[tuple[Question, Link, float]] = queue.SimpleQueue()
    try:
        while pending := [question for question in questions if question.outcome is None]:
            now = time.monotonic()
            if now >= deadline:
                silent = sorted({link.address for each in pending for link in each.running})
                raise DeadlineError(f"The deadline passed while waiting for {', '.join(silent)}.")
            due = [question for question in pending if question.ask_more_at <= now]
            for question in due:
                _ask_one_more(question, deadline, ended.put)
            if any(question.outcome is not None for question in due):
                continue
            wake_at = min(deadline, now + 1, *(question.ask_more_at for question in pending))
            try:
                _heed(*ended.get(timeout=max(wake_at - now, 0)), deadline)
            except queue.Empty:
                continue
    finally:
        for question in questions:
            for future in question.running.values():
                future.cancel()


def _ask_one_more(
    question: Question, deadline: float, report: Callable[[tuple[Question, Link, float]], None]
) -> None:
    now = time.monotonic()
    for slow in question.running:
        slow.doubt()
    link = question.next_replica()
    if link is None:
        question.ask_more_at = now + question.patience_s
        if not question.running:
            question.outcome = question.unanswered()
        return
    until = min(deadline, now + _LAST_CHANCE_S) if link.is_given_up else deadline
    future = link.start(
        question.method, question.request, until - now, lambda _: report((question, link, until))
    )
    if future is None:
        question.faults[link] = "It has left."
        return
    question.running[link] = future
    # Even a short deadline leaves time for a second try.
    share_s = (deadline - now) / 3 if question.patience_s < math.inf else math.inf
    question.ask_more_at = now + min(question.patience_s, max(share_s, 0.001))


def _heed(question: Question, link: Link, until: float, deadline: float) -> None:
    future = question.running.pop(link)
    code = future.code()
    if question.outcome is not None:
        return
    if code == grpc.StatusCode.OK:
        question.outcome = future.result()
    elif code.name in _FINAL and (until == deadline or code != grpc.StatusCode.DEADLINE_EXCEEDED):
        question.outcome = error_for(code.name, future.details())
    else:
        question.faults[link], question.ask_more_at = f"{future.details()}".rstrip(".") + ".", 0
        question.is_shed |= is_shed(future)
        link.doubt()
