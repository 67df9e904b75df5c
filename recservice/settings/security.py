"""The settings for tokens and TLS."""

import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, SecretStr, model_validator

from recservice.errors import InvalidInputError
from recservice.limits import check_token

SECRETS = ("admin_token", "write_token", "read_token", "node_token", "zookeeper_credentials")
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


class _ServerCertificate(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    cert_file: Path
    key_file: Path

    def server_context(self, client_ca: Path | None) -> ssl.SSLContext:
        """A server's TLS context. With `client_ca`, it requires a certificate of every client.

        Raises InvalidInputError unless the files are valid and the key matches the certificate.
        """
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        with _loading_tls_files(self.cert_file, self.key_file, client_ca):
            context.load_cert_chain(self.cert_file, self.key_file, password="")
            if client_ca:
                context.load_verify_locations(client_ca)
                context.verify_mode = ssl.CERT_REQUIRED
        return context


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
        found = {name: self.secrets(name) for name in SECRETS}
        logins = found.pop("zookeeper_credentials")
        if len(logins) > 1 or not all(":" in login.strip(":") for login in logins):
            raise InvalidInputError("zookeeper_credentials must be USER:PASSWORD, without spaces.")
        if self.zookeeper_sasl and not logins:
            raise InvalidInputError("zookeeper_sasl needs zookeeper_credentials.")
        tokens = [token for each in found.values() for token in each]
        if tokens and not found["admin_token"]:
            raise InvalidInputError("The other tokens need an admin_token too.")
        if len(set(tokens)) < len(tokens):
            raise InvalidInputError("Two of the tokens are the same. Give each role its own.")
        return self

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
            raise InvalidInputError(f"{name} is empty.")
        return [check_token(name, each) for each in text.split()]
