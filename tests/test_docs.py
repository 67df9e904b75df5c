"""The examples in the manual work. Each block is run or read here, or is listed with the reason."""

import json
import re
import shlex
import tomllib

import numpy as np
import pytest
import trustme
from google.protobuf import json_format
from typer.main import get_command

from recservice.cli.main import app
from recservice.client.query_files import standing_query
from recservice.formats.decoding import Decoder
from recservice.formats.files import ReadOptions, ReadReport, stage_follows
from recservice.settings.loading import load_settings
from recservice.standing.validation import AllowedNames, normalized
from recservice.v1.standing_pb2 import Candidate
from tests.manual import BLOCKS, PAGES, ROOT, Shell, blocks, commands, parse
from tests.support import texts

# By page, heading and language. The `recservice` lines in these are still parsed.
NOT_HERE = {
    ("api.md", "Other languages", "sh"): "test_interop.py runs it",
    ("api.md", "Other languages", "text"): "test_interop.py compares it",
    ("architecture.md", "Adding an algorithm", "python"): "queries/test_table.py runs it",
    ("architecture.md", "Architecture", "text"): "a diagram",
    ("cluster.md", "Cluster", "sh"): "it needs machines and a bucket",
    ("cluster.md", "Cluster", "text"): "a diagram",
    ("cluster.md", "The fault runner", "sh"): "test_faults.py has a short run",
    ("debezium.md", "Setting up", "sh"): "it needs Kafka's own scripts",
    ("deployment.md", "Compose", "sh"): "it needs Docker",
    ("deployment.md", "Compose", "text"): "test_deploy.py compares it",
    ("deployment.md", "Kubernetes", "sh"): "it needs Kubernetes",
    ("deployment.md", "The image", "sh"): "it needs Docker",
    ("security.md", "A shared ZooKeeper", "text"): "an error, which tests/cluster brings about",
    ("snapshots.md", "Building on Spark", "sh"): "it needs Spark's cluster and a bucket",
    ("snapshots.md", "Shared storage", "sh"): "it needs a bucket",
    ("topics.md", "Preview", "sh"): "cli/test_preview.py runs it",
    ("topics.md", "Preview", "text"): "cli/test_preview.py compares it",
    ("topics.md", "With kcat", "sh"): "test_interop.py runs it",
    ("topics.md", "Your own protobuf", "sh"): "it needs the reader's own file",
}
# The README starts the server, and the last page locks it.
PLACES = {"README.md": -1, "security.md": 1}


def is_here(block):
    return block[:3] not in NOT_HERE


def only_makes(block):
    """These install, test or benchmark."""
    return block.language == "sh" and all(each.startswith("make ") for each in commands(block))


def test_every_block_is_accounted_for():
    assert set(NOT_HERE) <= {block[:3] for block in BLOCKS}
    checked = {"sh", "python", "toml", "json", "csv"}
    assert not [str(each) for each in BLOCKS if is_here(each) and each.language not in checked]


def test_a_reader_can_follow_the_manual(tmp_path):
    examples = [
        block
        for block in sorted(BLOCKS, key=lambda block: PLACES.get(block.page, 0))
        if block.language in ("sh", "python") and is_here(block) and not only_makes(block)
    ]
    printed = {}
    with Shell(tmp_path) as shell:
        for block in examples:
            if block.language == "python":
                assert shell.run_python(block.text), block
                continue
            for command in commands(block):
                printed[command] = shell.run(command)

    # An empty answer would succeed too, and teach nothing.
    asking = re.compile(r"recservice recommend|curl -d")
    items = re.compile("river-is-rising|fishing-at-dawn")
    assert all(items.search(printed[each]) for each in printed if asking.match(each))
    assert all(printed[each].startswith("id: ") for each in printed if "/Subscribe" in each)
    assert "heron" in printed["recservice proof otter river-is-rising"]
    assert "stoat" in printed["recservice who-to-follow otter"]


@pytest.mark.parametrize(
    "command",
    [
        "echo --server proxy:7470",
        "echo 127.0.0.1:9092",
        "echo s3://bucket/snapshots",
        "echo https://example.com",
    ],
)
def test_an_example_that_names_another_server_is_refused(command, tmp_path):
    with Shell(tmp_path) as shell, pytest.raises(AssertionError, match="not this test's own"):
        shell.run(command)


def test_every_command_line_parses():
    lines = [
        found
        for block in blocks("sh")
        for command in commands(block)
        for found in re.findall(r"(?:^|\s)(?:recservice|job\.py) ([a-z].*?)(?: [|&]|$)", command)
    ]
    assert lines
    for line in lines:
        parse(shlex.split(line))


def test_every_flag_in_a_table_of_flags_exists():
    def flags_of(command):
        own = {flag for each in command.params for flag in (*each.opts, *each.secondary_opts)}
        return own.union(*map(flags_of, getattr(command, "commands", {}).values()))

    cells = [cell for page in PAGES for cell in re.findall(r"(?m)^\| `--[^|]*", page.read_text())]
    assert (
        {"--columns"} <= set(re.findall(r"--[\w-]+", "".join(cells))) <= flags_of(get_command(app))
    )


def test_every_target_of_make_exists():
    named = {
        name for page in PAGES for name in re.findall(r"(?m)(?:^|`)make ([\w-]+)", page.read_text())
    }
    assert {"demo"} <= named <= set(re.findall(r"(?m)^([\w-]+):", (ROOT / "Makefile").read_text()))


@pytest.mark.parametrize("block", blocks("toml"), ids=str)
def test_toml_is_a_shipped_pattern_or_valid_settings(block, tmp_path):
    if "trigger" in (fields := tomllib.loads(block.text)):
        around = AllowedNames(["follows"], ["engagements"], "recservice.candidates.")
        shipped = standing_query(ROOT / f"examples/standing/{fields['name']}.toml")
        assert normalized(standing_query(fields), around) == normalized(shipped, around)
        return
    identity = trustme.CA().issue_cert("localhost").private_key_and_cert_chain_pem
    for name in re.findall(r'"(\S+\.(?:crt|key))"', block.text):
        identity.write_to_path(tmp_path / name)
    (tmp_path / "settings.toml").write_text(block.text)
    assert load_settings({}, {}, tmp_path / "settings.toml").model_fields_set >= set(fields)


@pytest.mark.parametrize("block", blocks("json"), ids=str)
def test_json_is_a_candidate_or_valid_records(block):
    if block.heading == "Candidates":
        assert json_format.Parse(block.text, Candidate()).influencers
        return
    for line in block.text.splitlines():
        decoder = Decoder(skew_ms=0, follows="influencer" in json.loads(line))
        decoded = decoder.decode(texts([line]), np.array([4 * 10**12]))
        assert (len(decoded.weights), decoded.reasons) == (1, {})


@pytest.mark.parametrize("block", blocks("csv"), ids=str)
def test_csv_is_a_file_of_follows(block, tmp_path):
    (tmp_path / "follows.csv").write_text(block.text)
    report = ReadReport()
    with stage_follows(tmp_path / "follows.csv", ReadOptions(), report):
        assert report.rows == len(block.text.splitlines()) - 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, heading in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if heading:
            assert f"# {heading.replace('-', ' ')}\n" in target.read_text().lower()


def test_the_architecture_page_names_files_that_exist():
    text = (ROOT / "docs/architecture.md").read_text()
    paths = set(re.findall(r"`([\w/]+/(?:\w+\.(?:py|proto))?)`", text)) - {
        "queries/items/by_NAME.py"
    }
    assert "queries/table.py" in paths
    folders = ROOT, ROOT / "recservice", ROOT / "recservice/node"
    assert not [path for path in paths if not any((each / path).exists() for each in folders)]


def test_the_readme_lists_every_page():
    listed = re.findall(r"(?m)^\| \[.*?\]\((docs/.*?)\)", (ROOT / "README.md").read_text())
    assert sorted(ROOT / page for page in listed) == PAGES[1:]
