"""The examples in the manual work."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from recservice.cli.demo import FOLLOWS
from recservice.client.query_files import standing_query
from recservice.limits import DEFAULT_ADDRESS
from recservice.serving.settings import load_settings
from recservice.standing.form import Surroundings, normalized
from tests.support import build, run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def test_python_examples_run_and_print_something(serve, tmp_path):
    build(tmp_path / "snapshots", [(user, other) for user in FOLLOWS for other in FOLLOWS[user]])
    run("derive", "communities", "--snapshots", tmp_path / "snapshots")
    server, _ = serve()
    examples = [block for page in PAGES for block in blocks(page, "python")]
    assert examples
    for example in examples:
        script = example.replace(DEFAULT_ADDRESS, server.address)
        assert subprocess.check_output([sys.executable, "-c", script], timeout=120)


def test_the_settings_example_is_valid(tmp_path):
    [example] = blocks(ROOT / "docs/configuration.md", "toml")
    (tmp_path / "settings.toml").write_text(example)
    assert "hashtags" in load_settings({}, {}, tmp_path / "settings.toml").graphs


def test_the_blends_example_is_valid(tmp_path):
    [example] = blocks(ROOT / "docs/evaluation.md", "toml")
    (tmp_path / "settings.toml").write_text(example)
    assert load_settings({}, {}, tmp_path / "settings.toml").experiments


def test_the_patterns_taught_are_the_ones_shipped():
    around = Surroundings(["follows"], ["engagements"], "recservice.candidates.")
    for example in blocks(ROOT / "docs/standing-queries.md", "toml"):
        taught = normalized(standing_query(tomllib.loads(example)), around)
        assert taught == normalized(
            standing_query(ROOT / f"examples/standing/{taught.name}.toml"), around
        )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, heading in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if heading:
            assert f"# {heading.replace('-', ' ')}\n" in target.read_text().lower()
