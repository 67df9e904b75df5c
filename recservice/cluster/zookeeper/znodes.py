"""Creating a cluster's znodes, locking them to its login, and checking its permissions on them.

An ACL does not tell us what we may do: we may be unable to read it, and the server may know us by
an address or a certificate. So a permission is tested with a request that cannot succeed. The
server checks permissions first, so the error shows whether we have it, and nothing changes.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from posixpath import dirname
from typing import Any

from kazoo.exceptions import (
    BadVersionError,
    InvalidACLError,
    NoAuthError,
    NodeExistsError,
    NoNodeError,
    RolledBackError,
)
from kazoo.security import ANYONE_ID_UNSAFE, OPEN_ACL_UNSAFE, Permissions, make_acl

from recservice.cluster.coordinator import Folder
from recservice.cluster.zookeeper.session import Session
from recservice.errors import UnavailableError

PARENT = "/recservice"

_IMPOSSIBLE_VERSION = -2  # Versions count up from 0, and -1 matches any.
_FOLDERS_WITH_DELETES = (Folder.QUERIES, Folder.LEASES)

_log = logging.getLogger(__name__)


@contextmanager
def needing(session: Session, permission: str, path: str) -> Iterator[None]:
    """If ZooKeeper denies a request in the block, say which permission is missing, and where."""
    try:
        yield
    except NoAuthError:
        raise UnavailableError(
            f"ZooKeeper at {session.servers} denies the {permission} permission on "
            f"{_full_path(session, path)}. Grant it, or check that zookeeper_credentials and "
            "zookeeper_sasl are those of the cluster."
        ) from None


def _full_path(session: Session, path: str) -> str:
    """With the chroot, as ZooKeeper's administrator sees it."""
    return f"{session.client.chroot}{path}".rstrip("/") or "/"


class ZnodeSetup:
    """Creates a cluster's znodes, locks them to its login, and checks its permissions.

    A dry run takes the same steps and raises the same errors, but changes nothing.
    """

    def __init__(self, session: Session, root: str, *, dry_run: bool) -> None:
        self._session, self._root, self._dry_run = session, root, dry_run
        self._client, self._result = session.client, session.result
        self._acl = session.client.default_acl  # None without a login.
        self._left_open: list[str] = []

    def run(self) -> None:
        try:
            self._set_up_cluster()
        except InvalidACLError:
            raise UnavailableError(
                f"ZooKeeper at {self._session.servers} rejects the ACL for zookeeper_credentials. "
                "For zookeeper_sasl, add SASLAuthenticationProvider to the server's authProviders."
            ) from None
        if self._left_open:
            _log.warning(
                "Anyone may change the znode %s, and it cannot be locked without the ADMIN "
                "permission. Have ZooKeeper's administrator restrict the cluster's ACLs.",
                _full_path(self._session, self._left_open[0]),
            )

    def _set_up_cluster(self) -> None:
        # Only what is missing is created: ZooKeeper would deny the request for a znode under a
        # locked parent, rather than say that the znode exists.
        for path, acl in ((PARENT, self._parent_acl()), (self._root, self._acl)):
            if not self._exists(path):
                self._create(path, acl)
                if self._dry_run:
                    return  # We would have every permission on the rest.
        owns_root = self._take_over(self._root)
        for folder in Folder:
            path = f"{self._root}/{folder}"
            if self._exists(path):
                self._set_up_folder(folder, path)
            elif not (self._dry_run and owns_root):
                self._create(path, self._acl)

    def _parent_acl(self) -> list[Any] | None:
        """The ACL of /recservice: anyone may create another cluster, but not remove this one."""
        anyone = make_acl("world", "anyone", read=True, create=True)
        return [anyone, *self._acl] if self._acl else None

    def _set_up_folder(self, folder: Folder, path: str) -> None:
        """Lock the folder and then its entries, so that no entry added by a stranger is missed."""
        owns_folder = self._take_over(path)
        with needing(self._session, "READ", path):
            try:
                names = self._result(self._client.get_children_async(path))
            except NoAuthError:
                if not (self._dry_run and owns_folder):
                    raise
                names = []  # A start would give us the permission, but a dry run has not.
        if not owns_folder:
            child = f"{path}/permission-check"
            with needing(self._session, "CREATE", path):
                self._try_create(child, self._acl)
            if folder in _FOLDERS_WITH_DELETES:
                self._require("DELETE", path, self._client.delete_async(child, _IMPOSSIBLE_VERSION))
        for name in names:
            with suppress(NoNodeError):  # Its owner has just removed it.
                self._set_up_entry(folder, f"{path}/{name}")

    def _set_up_entry(self, folder: Folder, path: str) -> None:
        if not self._take_over(path):
            self._require("READ", path, self._client.get_async(path))
            if not folder.is_ephemeral:  # An ephemeral entry is written only by its creator.
                self._require("WRITE", path, self._client.set_async(path, b"", _IMPOSSIBLE_VERSION))

    def _exists(self, path: str) -> bool:
        try:
            return self._result(self._client.exists_async(path)) is not None
        except NoAuthError:
            return True  # Only a znode that exists has an ACL to deny us.

    def _create(self, path: str, acl: list[Any] | None) -> None:
        try:
            with needing(self._session, "CREATE", dirname(path)), suppress(NodeExistsError):
                if self._dry_run:
                    self._try_create(path, acl)
                else:
                    self._result(self._client.create_async(path, acl=acl))
        except NoNodeError:
            missing = _full_path(self._session, dirname(path))
            raise UnavailableError(
                f"ZooKeeper at {self._session.servers} has no znode {missing}. "
                "A chroot must be created before it is used."
            ) from None

    def _try_create(self, path: str, acl: list[Any] | None) -> None:
        """Raise what creating the znode would raise, in a transaction that is bound to fail."""
        transaction = self._client.transaction()
        transaction.create(path, acl=acl)
        transaction.check(path, _IMPOSSIBLE_VERSION)
        outcome, _ = self._result(transaction.commit_async())
        if not isinstance(outcome, RolledBackError | NodeExistsError):
            raise outcome

    def _require(self, permission: str, path: str, pending: Any) -> None:
        with needing(self._session, permission, path), suppress(BadVersionError, NoNodeError):
            self._result(pending)

    def _take_over(self, path: str) -> bool:
        """Lock the znode to our login, if we may. Returns whether we then have every permission."""
        try:
            acl, _ = self._result(self._client.get_acls_async(path))
        except NoAuthError:
            return False
        if acl == (self._acl or OPEN_ACL_UNSAFE):
            return True
        if not self._acl:
            return False
        try:
            version = _IMPOSSIBLE_VERSION if self._dry_run else -1
            with suppress(BadVersionError):
                self._result(self._client.set_acls_async(path, self._acl, version))
        except NoAuthError:
            if any(each.id == ANYONE_ID_UNSAFE and each.perms & ~Permissions.READ for each in acl):
                self._left_open.append(path)
            return False
        return True
