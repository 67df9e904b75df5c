"""A ZooKeeper that is shared with others, whose administrator decides what a cluster may do."""

import uuid
from contextlib import closing

import pytest
from kazoo.client import KazooClient
from kazoo.security import make_acl, make_digest_acl

from recservice.cluster.coordinator import Change, Folder
from recservice.cluster.zookeeper.coordinator import ZooKeeperCoordinator
from recservice.errors import UnavailableError
from tests.support import eventually
from tools.servers.zookeeper import start_zookeeper

PERMISSIONS = {"c": "create", "d": "delete", "r": "read", "w": "write", "a": "admin"}
ADMIN = make_digest_acl("admin", "admin", all=True)
PARENT, ROOT = "/recservice", "/recservice/main"
QUERIES = f"{ROOT}/queries"
ABOVE = {"": "", PARENT: ""}
EVERY_FOLDER = ABOVE | {ROOT: ""} | {f"{ROOT}/{folder}": "cdr" for folder in Folder}


def acl(letters):
    """The administrator may do everything, and we may do what the letters say."""
    ours = make_digest_acl("us", "secret", **{PERMISSIONS[each]: True for each in letters})
    return [ADMIN, ours] if letters else [ADMIN]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with start_zookeeper(tmp_path_factory.mktemp("zookeeper")) as server:
        yield server


@pytest.fixture(scope="module")
def admin(server):
    with closing(KazooClient(server.address, 60, auth_data=[("digest", "admin:admin")])) as client:
        client.start()
        client.set_acls("/", acl(""))
        yield client
        client.stop()


@pytest.fixture
def chroot():
    return f"/{uuid.uuid4().hex}"


@pytest.fixture
def coordinator(server, chroot):
    with closing(ZooKeeperCoordinator(server.address + chroot, "main", 20, "us:secret")) as opened:
        yield opened


def make(admin, chroot, znodes):
    for path, letters in znodes.items():
        admin.create(chroot + path, b'{"format_version": 1}', acl(letters))


def last_change(admin, chroot, znodes):
    """A znode's stat counts the changes to its data, its ACL and its children."""
    return [admin.exists(chroot + path) for path in znodes]


def check_it_works(coordinator):
    assert coordinator.commit(Change(Folder.QUERIES, "a", {}, None))
    assert coordinator.commit(Change(Folder.QUERIES, "a", {"v": 1}, 0))
    assert coordinator.watched(Folder.QUERIES)["a"].value == {"v": 1}
    assert coordinator.commit(Change(Folder.QUERIES, "a", None, 1))


def test_the_root_is_locked_and_the_parent_was_made_for_us(server, admin):
    with closing(ZooKeeperCoordinator(server.address, "main", 20, "us:secret")) as coordinator:
        with pytest.raises(UnavailableError, match=r"CREATE permission on /\. "):
            coordinator.probe()
        admin.create(PARENT, acl=acl("cdrwa"))
        coordinator.probe()
        check_it_works(coordinator)


@pytest.mark.parametrize(
    "znodes",
    [
        pytest.param({"": "c"}, id="an empty chroot"),
        pytest.param({"": "", PARENT: "c"}, id="a parent that we may not read"),
        pytest.param(ABOVE | {ROOT: "cdrwa"}, id="only the cluster's znode is ours"),
        pytest.param(ABOVE | {ROOT: "cdrw"}, id="an ACL that we may not change"),
        pytest.param(ABOVE | {ROOT: "c"}, id="an ACL that we may not read"),
        pytest.param(ABOVE | {ROOT: "a", QUERIES: "a"}, id="ACLs that we must change first"),
        pytest.param(EVERY_FOLDER | {f"{QUERIES}/old": "rw"}, id="every folder was made for us"),
    ],
)
def test_enough_permissions_pass_the_check_and_work(znodes, admin, chroot, coordinator):
    make(admin, chroot, znodes)
    before = last_change(admin, chroot, znodes)
    coordinator.probe()
    assert last_change(admin, chroot, znodes) == before
    check_it_works(coordinator)


@pytest.mark.parametrize(
    ("znodes", "message"),
    [
        ({}, "has no znode {}. A chroot must be created"),
        ({"": "drwa"}, "CREATE permission on {}. "),
        ({"": "", PARENT: "r"}, "CREATE permission on {}/recservice. "),
        (ABOVE | {ROOT: "drw"}, "CREATE permission on {}/recservice/main. "),
        (EVERY_FOLDER | {QUERIES: "cd"}, "READ permission on {}/recservice/main/queries. "),
        (EVERY_FOLDER | {QUERIES: "dr"}, "CREATE permission on {}/recservice/main/queries. "),
        (EVERY_FOLDER | {QUERIES: "cr"}, "DELETE permission on {}/recservice/main/queries. "),
        (EVERY_FOLDER | {f"{QUERIES}/q": "w"}, "READ permission on {}/recservice/main/queries/q"),
        (EVERY_FOLDER | {f"{QUERIES}/q": "r"}, "WRITE permission on {}/recservice/main/queries/q"),
    ],
)
def test_the_check_and_a_start_name_what_is_missing(znodes, message, admin, chroot, coordinator):
    make(admin, chroot, znodes)
    with pytest.raises(UnavailableError) as checked:
        coordinator.probe()
    with pytest.raises(UnavailableError) as started:
        coordinator.read(Folder.MEMBERS)
    assert message.format(chroot) in str(checked.value)
    assert str(started.value) == str(checked.value)
    assert "secret" not in str(checked.value)


def test_a_permission_that_is_withdrawn_later_is_named(admin, chroot, coordinator):
    make(admin, chroot, EVERY_FOLDER | {f"{QUERIES}/q": "rw"})
    coordinator.probe()
    assert coordinator.read(Folder.QUERIES)
    for path in (QUERIES, f"{QUERIES}/q"):
        admin.set_acls(chroot + path, acl(""))
    allowed = Change(Folder.MEMBERS, "me", {}, None)
    for change, message in (
        (Change(Folder.QUERIES, "new", {}, None), r"CREATE permission on \S+/queries\. "),
        (Change(Folder.QUERIES, "q", {}, 0), r"WRITE permission on \S+/queries/q\. "),
        (Change(Folder.QUERIES, "q", None, 0), r"DELETE permission on \S+/queries\. "),
    ):
        with pytest.raises(UnavailableError, match=message):
            coordinator.commit(allowed, change)
    with pytest.raises(UnavailableError, match=r"READ permission on \S+/queries/q\. "):
        coordinator.read(Folder.QUERIES, ["q"])


def test_an_open_znode_that_cannot_be_locked_is_warned_of(admin, chroot, coordinator, caplog):
    make(admin, chroot, ABOVE)
    admin.create(chroot + ROOT, acl=[make_acl("world", "anyone", read=True, create=True)])
    coordinator.probe()
    check_it_works(coordinator)
    assert f"Anyone may change the znode {chroot}{ROOT}," in caplog.text


def test_the_heartbeat_of_a_check_creates_nothing(server, admin, chroot):
    make(admin, chroot, {"": "c"})
    with closing(ZooKeeperCoordinator(server.address + chroot, "main", 2, "us:secret")) as checking:
        eventually(lambda: checking.session_epoch() is not None)
    assert not admin.get_children(chroot)
