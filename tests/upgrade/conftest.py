import shutil
import subprocess

import pytest

from tests.proxy.upgrading import FOLLOWS
from tools.release.first_release import old_python


@pytest.fixture(scope="session")
def old():
    """The command `recservice` of release 0.1. Its kernels are compiled, so it starts quickly."""
    warm_up = "from recservice.serving import warm_up as w; w.warm_up(); w.warm_up_proxy()"
    subprocess.run([*old_python(), "-c", warm_up], check=True)
    return *old_python(), "-m", "recservice"


@pytest.fixture(scope="session")
def built_by_old(old, tmp_path_factory):
    folder = tmp_path_factory.mktemp("built")
    (folder / "follows.csv").write_text("".join(f"{user},{other}\n" for user, other in FOLLOWS))
    options = ["--no-header", "--partitions", "4", "--out", folder / "snapshots"]
    subprocess.run([*old, "build", folder / "follows.csv", *options], check=True)
    return folder / "snapshots"


@pytest.fixture
def snapshots(built_by_old, tmp_path):
    return shutil.copytree(built_by_old, tmp_path / "snapshots")
