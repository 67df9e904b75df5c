"""Lease-based locks for storage that has no locks, but lists a file as soon as it is written.

A *claim* is a lease: an empty file whose holder keeps renewing its modification time. The *turn* is
the store's exclusive write lock. To take it, a writer creates a claim and then lists all claims. If
two writers do so at once, at least one of them sees the other, and retries after a randomized
exponential backoff.

A claim's age is measured by the storage's clock, so the writers' clocks need not agree.
"""

import random
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from recservice.errors import UnavailableError
from recservice.graphs.snapshot.backend import Confirm
from recservice.graphs.snapshot.url import Url

RENEW_S = 10.0
# A holder that has not renewed for this long stops writing. That leaves its last write time to
# finish before the claim expires.
TRUST_S = 60.0
EXPIRY_S = 120.0
WAIT_S = 600.0

_TURN = "turn."  # This cannot clash with a component's claim, whose name has no dot.
_LONGEST_PAUSE_S = 3.0


@contextmanager
def claim(file: Url) -> Iterator[Confirm]:
    """Create the claim, renew it from a background thread, and delete it when the block ends."""
    ended = threading.Event()
    renewed = time.time()  # Not the monotonic clock, which stops while a machine sleeps.

    def is_trusted() -> bool:
        return time.time() < renewed + TRUST_S

    def keep_renewing() -> None:
        nonlocal renewed
        while not ended.wait(RENEW_S):
            with suppress(UnavailableError, FileNotFoundError):
                started = time.time()
                file.touch()
                # A lapsed claim stays lapsed, since another writer may have taken the turn.
                if is_trusted():
                    renewed = started

    def confirm() -> None:
        if not is_trusted():
            raise UnavailableError(
                f"{file} could not be renewed for {TRUST_S:g} s, so another writer may have "
                "taken over. Run the command again."
            )

    file.touch()
    renewer = threading.Thread(target=keep_renewing, name="claim", daemon=True)
    renewer.start()
    try:
        yield confirm
    finally:
        ended.set()
        renewer.join()
        with suppress(UnavailableError):  # A claim that is left behind expires.
            file.delete()


def live_claims(folder: Url) -> set[str]:
    """The names of the claims that have not expired. The expired ones are deleted.

    The caller must hold a claim, since the newest claim's time stands in for the storage's clock.
    """
    entries = folder.entries()
    now_s = max((entry.modified_s for entry in entries), default=0)
    expired = {entry.name for entry in entries if entry.modified_s < now_s - EXPIRY_S}
    for name in expired:
        (folder / name).delete()
    return {entry.name for entry in entries} - expired


@contextmanager
def turn(folder: Url) -> Iterator[Confirm]:
    """Hold the exclusive write lock. Raises UnavailableError after waiting `WAIT_S` for it."""
    deadline, pause_s = time.monotonic() + WAIT_S, 0.1
    while time.monotonic() < deadline:
        mine = _TURN + uuid.uuid4().hex
        with claim(folder / mine) as confirm:
            if {name for name in live_claims(folder) if name.startswith(_TURN)} == {mine}:
                yield confirm
                return
        time.sleep(random.uniform(0, pause_s))
        pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)
    raise UnavailableError(
        f"Other writers have held {folder} for {WAIT_S:g} s. "
        "Run the command again when their builds, rollbacks or prunes have ended."
    )
