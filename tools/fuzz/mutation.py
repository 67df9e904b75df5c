"""Damaging some bytes."""

import random

_SPLICES = [
    *(b"\0", b"\xff", b"\x80", b"\xff" * 9 + b"\x01", b"\xef\xbb\xbf", b"\xed\xa0\x80"),
    *(b'"', b"\\", b"\\ud800", b",", b"\t", b"\n", b"\r", b"{", b"}", b"[" * 300, b"null"),
    *(b"-", b"1e999", b"9" * 30, b"nan", b"x" * 600),
]


def mutated(rng: random.Random, data: bytes, start: int = 0) -> bytes:
    """With one to three changes, from `start` on."""
    for _ in range(rng.randint(1, 3)):
        at = rng.randint(min(start, len(data)), len(data))
        end = at + rng.choice([0, 1, 1, 4, 40])
        flipped = bytes(byte ^ 1 << rng.randrange(8) for byte in data[at:end])
        elsewhere = data[rng.randint(0, len(data)) :][: rng.randint(1, 30)]
        new = rng.choice([flipped, flipped, b"", rng.choice(_SPLICES), elsewhere, rng.randbytes(2)])
        data = data[:at] + (new + data[end:] if rng.random() < 0.95 else b"")
    return data
