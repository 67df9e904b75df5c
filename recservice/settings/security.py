"""The settings for tokens and TLS."""

import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, SecretStr, model_validator

from recservice.errors import InvalidInputError
from recservice.limits import check_token
from recservice.settings.certificates import Validity, checked_chain

TOKENS = ("admin_token", "write_token", "read_token", "node_token")
SECRETS = (*TOKENS, "zookeeper_credentials")
"""The settings that are secret. Each may instead be in a file, which `NAME_file` names."""


@contextmanager
def _loading_tls_files(*paths: Path | None) -> Iterator[None]:
    """Turn a failure to load these certificates and keys into an InvalidInputError."""
    files = list(filter(None, paths))
    for file in files:
        if not file.is_file():
            raise InvalidInputError(f"There is no file {file}, which the TLS settings name.")
    try:
        yield
    except OSError as error:
        raise InvalidInputError(
            f"{', '.join(map(str, files))} must be readable and in PEM, with the key "
            f"unencrypted and that of the certificate: {error.strerror}."
        ) from None


@dataclass(frozen=True)
class Identity:
    """Our certificate and key, and the authorities that must have signed a peer's certificate.

    All are in PEM, and have been checked. Two identities are equal if their files were.
    """

    cert: bytes
    key: bytes = field(repr=False)
    ca: bytes | None
    chain: list[Validity] = field(compare=False)
    server_context: ssl.SSLContext = field(compare=False)
    """With `ca`, it requires a certificate of every client."""
    files: tuple[Path, Path, Path | None] = field(compare=False)
    """Where `cert`, `key` and `ca` were read from."""


class _ServerCertificate(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    cert_file: Path
    key_file: Path

    def load(self, ca_file: Path | None) -> Identity:
        """Raises InvalidInputError unless the files are valid, in date, and match each other."""

        def read() -> tuple[bytes, bytes, bytes | None]:
            ca = ca_file.read_bytes() if ca_file else None
            return self.cert_file.read_bytes(), self.key_file.read_bytes(), ca

        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        with _loading_tls_files(self.cert_file, self.key_file, ca_file):
            contents = read()
            context.load_cert_chain(self.cert_file, self.key_file, password="")
            if ca_file:
                context.load_verify_locations(ca_file)
                context.verify_mode = ssl.CERT_REQUIRED
            # `ssl` reads the files itself, so it has checked `contents` only if they stood still.
            if read() != contents:
                raise InvalidInputError(
                    f"{self.cert_file}, its key or its authorities changed while they were read."
                )
        chain = checked_chain(self.cert_file, contents[0])
        return Identity(*contents, chain, context, (self.cert_file, self.key_file, ca_file))


class TlsSettings(_ServerCertificate):
    """TLS between callers and a server. `client_ca_file` makes it mutual."""

    client_ca_file: Path | None = None


class NodeTlsSettings(_ServerCertificate):
    """Mutual TLS between proxies and nodes."""

    ca_file: Path
    name: str | None = None
    """The name in the nodes' certificates. By default, it is the host that each node advertises."""


class ZooKeeperTlsSettings(BaseModel):
    """TLS from nodes and proxies to ZooKeeper, whose certificates must name their hosts."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    ca_file: Path | None = None
    """The only authorities to trust. By default, those of the system."""
    cert_file: Path | None = None
    key_file: Path | None = None

    @model_validator(mode="after")
    def _check_pair(self) -> Self:
        if (self.cert_file is None) != (self.key_file is None):
            raise InvalidInputError("Set both cert_file and key_file, or neither.")
        return self

    def chain(self) -> list[Validity]:
        """The dates of our certificates, if any. Raises InvalidInputError if ours is not valid."""
        with _loading_tls_files(self.cert_file):
            file = self.cert_file
            return checked_chain(file, file.read_bytes()) if file else []

    def client_context(self) -> ssl.SSLContext:
        """A client's TLS context. Raises InvalidInputError if a file is invalid or mismatched."""
        with _loading_tls_files(self.ca_file, self.cert_file, self.key_file):
            context = ssl.create_default_context(cafile=self.ca_file)
            if self.cert_file:
                context.load_cert_chain(self.cert_file, self.key_file, password="")
        return context


class SecuritySettings(BaseModel):
    """The settings for tokens and TLS. Errors never quote a value, since it may be secret."""

    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)

    admin_token: SecretStr | None = None
    admin_token_file: Path | None = None
    write_token: SecretStr | None = None
    write_token_file: Path | None = None
    read_token: SecretStr | None = None
    read_token_file: Path | None = None
    node_token: SecretStr | None = None
    node_token_file: Path | None = None
    zookeeper_credentials: SecretStr | None = None
    zookeeper_credentials_file: Path | None = None
    zookeeper_sasl: Literal["DIGEST-MD5"] | None = None
    zookeeper_tls: ZooKeeperTlsSettings | None = None
    tls: TlsSettings | None = None
    node_tls: NodeTlsSettings | None = None
    allow_unauthenticated: bool = False

    @model_validator(mode="after")
    def _check_secrets(self) -> Self:
        self.tokens()
        logins = self.secrets("zookeeper_credentials")
        if len(logins) > 1 or not all(":" in login.strip(":") for login in logins):
            raise InvalidInputError("zookeeper_credentials must be USER:PASSWORD, without spaces.")
        if self.zookeeper_sasl and not logins:
            raise InvalidInputError("zookeeper_sasl needs zookeeper_credentials.")
        return self

    def tokens(self) -> dict[str, list[str]]:
        """The values of each of TOKENS, which are read anew and checked against each other."""
        found = {name: self.secrets(name) for name in TOKENS}
        tokens = [token for each in found.values() for token in each]
        if tokens and not found["admin_token"]:
            raise InvalidInputError("The other tokens need an admin_token too.")
        if len(set(tokens)) < len(tokens):
            raise InvalidInputError("Two of the tokens are the same. Give each role its own.")
        return found

    def secrets(self, name: str) -> list[str]:
        """The values of one of SECRETS, from the setting or its file. Empty if neither is set.

        There may be several values, separated by white space, so that tokens can be rotated.
        """
        given, file = getattr(self, name), getattr(self, f"{name}_file")
        if given is not None and file:
            raise InvalidInputError(f"Set {name} or {name}_file, not both.")
        if given is None and file is None:
            return []
        try:
            text = file.read_text("utf-8-sig", "replace") if file else given.get_secret_value()
        except OSError as error:
            raise InvalidInputError(f"{name}_file: {error.strerror}.") from None
        # Otherwise a secret that failed to arrive would turn authentication off.
        if not text.split():
            raise InvalidInputError(f"{name} is empty{f' in {file}' if file else ''}.")
        return [check_token(name, each) for each in text.split()]
