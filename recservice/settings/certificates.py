"""The dates between which a certificate is valid.

The standard library gives the dates only of a peer's or an authority's certificate. So this module
finds the two fields in the certificate's DER encoding, which RFC 5280, section 4.1, lays out.
"""

import base64
import re
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from recservice.errors import InvalidInputError
from recservice.times import format_time, now_ms, to_ms

_WARNING_MS = 14 * 86_400_000
_PEM = re.compile(rb"-----BEGIN (?:X509 |TRUSTED )?CERTIFICATE-----(.*?)-----END ", re.DOTALL)
_SEQUENCE, _UTC_TIME = 0x30, 0x17


class Validity(NamedTuple):
    """When a certificate in `file` is valid."""

    file: Path
    from_ms: int
    until_ms: int

    def fault(self, at_ms: int) -> str | None:
        """Why the certificate is not valid at that time, if it is not."""
        if at_ms < self.from_ms:
            return f"A certificate in {self.file} is not valid until {format_time(self.from_ms)}."
        if at_ms > self.until_ms:
            return f"A certificate in {self.file} expired at {format_time(self.until_ms)}."
        return None

    def warning(self, at_ms: int) -> str | None:
        """As `fault`, and also in the last 14 days, or the last tenth of a shorter life."""
        notice_ms = min(_WARNING_MS, (self.until_ms - self.from_ms) // 10)
        if self.until_ms - notice_ms <= at_ms <= self.until_ms:
            return f"A certificate in {self.file} expires at {format_time(self.until_ms)}."
        return self.fault(at_ms)


def checked_chain(file: Path, pem: bytes) -> list[Validity]:
    """The dates of each certificate in `pem`, which was read from `file`.

    Raises InvalidInputError unless the first certificate, our own, is valid now. The others are not
    checked, since a peer may have another path to an authority that it trusts.
    """
    try:
        own, *others = (Validity(file, *_dates(base64.b64decode(c))) for c in _PEM.findall(pem))
    except ValueError, IndexError:
        raise InvalidInputError(
            f"The dates in {file} cannot be read. It must hold X.509 certificates in PEM."
        ) from None
    if fault := own.fault(now := now_ms()):
        raise InvalidInputError(
            f"{fault} Replace it, or correct this machine's clock, which says {format_time(now)}."
        )
    return [own, *others]


def _dates(der: bytes) -> tuple[int, int]:
    certificate = _elements(der)[0][1]
    signed_part = _elements(certificate)[0][1]
    # The signed part's first sequences are the signature's algorithm, the issuer and the validity.
    validity = [body for tag, body in _elements(signed_part) if tag == _SEQUENCE][2]
    from_ms, until_ms = (_time_ms(tag, body.decode()) for tag, body in _elements(validity))
    return from_ms, until_ms


def _elements(der: bytes) -> list[tuple[int, bytes]]:
    """The tag and the body of each DER element in a row of them."""
    elements, at = [], 0
    while at < len(der):
        tag, size, at = der[at], der[at + 1], at + 2
        if size >= 0x80:  # The low bits say how many of the next bytes hold the size.
            end = at + size - 0x80
            size, at = int.from_bytes(der[at:end]), end
        elements.append((tag, der[at : at + size]))
        at += size
    return elements


def _time_ms(tag: int, text: str) -> int:
    if tag == _UTC_TIME:  # Its year has two digits, which stand for 1950 to 2049.
        text = ("19" if text >= "50" else "20") + text
    return to_ms(datetime.strptime(text, "%Y%m%d%H%M%S%z"))
