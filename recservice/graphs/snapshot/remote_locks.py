"""Locks on storage that has none, but that lists a file as soon as it is written.

A claim is an empty file that its holder keeps dating anew. To take the turn, a writer makes a
claim and then lists them all. Of two that do so at once, at least one sees the other and gives
way. Ages are measured by the storage's clock, so the writers' clocks need not agree.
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
TRUST_S = 60.0  # A holder stops here, which leaves its last write time to land before the expiry.
EXPIRY_S = 120.0
WAIT_S = 600.0

_TURN = "turn."  # No component has a dot in its name.
_LONGEST_PAUSE_S = 3.0


@contextmanager
def claim(file: Url) -> Iterator[Confirm]:
    ended = threading.Event()
    renewed = time.time()  # The monotonic clock stands still while a machine sleeps.

    def is_trusted() -> bool:
        return time.time() < renewed + TRUST_S

    def keep_renewing() -> None:
        nonlocal renewed
        while not ended.wait(RENEW_S):
            with suppress(UnavailableError, FileNotFoundError):
                started = time.time()
                file.touch()
                if is_trusted():  # After a lapse, another writer may have had the turn.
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
        with suppress(UnavailableError):  # It will expire.
            file.delete()


def live_claims(folder: Url) -> set[str]:
    """Deletes the expired ones. The caller must hold one, which tells the storage's time."""
    entries = folder.entries()
    now_s = max((entry.modified_s for entry in entries), default=0)
    expired = {entry.name for entry in entries if entry.modified_s < now_s - EXPIRY_S}
    for name in expired:
        (folder / name).delete()
    return {entry.name for entry in entries} - expired


@contextmanager
def turn(folder: Url) -> Iterator[Confirm]:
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
