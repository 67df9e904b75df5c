import pytest

from tests.support import build


@pytest.fixture(autouse=True)
def _snapshot(tmp_path):
    build(tmp_path / "snapshots", [("me", "a"), ("me", "troll")], as_of_ms=0)
