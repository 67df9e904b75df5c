"""The requests, both Python clients and the commands use the same words for the same things."""

import inspect
import subprocess
import sys
from typing import get_args, get_type_hints

import pytest
from typer.main import get_command
from typer.testing import CliRunner

import recservice
from recservice import AsyncClient, Client
from recservice.cli.main import app
from recservice.v1.catalog_pb2 import Filter
from recservice.v1.queries_pb2 import Query, QueryResult
from recservice.v1.service_pb2 import DESCRIPTOR

QUERIES = {field.name: field.message_type for field in Query.DESCRIPTOR.fields}
METHODS = DESCRIPTOR.services_by_name["RecService"].methods_by_name


def fields_of(request):
    """The fields of `walk`, `salsa` and `filter` stand beside the others."""
    parts = [field for field in request.fields if field.name in ("walk", "salsa", "filter")]
    own = {field.name for field in request.fields if field not in parts}
    return own.union(*(part.message_type.fields_by_name for part in parts))


def arguments_of(function):
    hints = get_type_hints(function)
    options = [get_type_hints(each) for each in get_args(hints.pop("options", None))]
    return set(hints).union(*options) - {"return"}


def flags_of(command):
    found = get_command(app)
    for word in command.split():
        found = found.commands[word]
    # Weights of ids have a second flag; the others are not about the request.
    apart = {"influencer_weights", "user_weights", "server", "timeout", "as_json"}
    return {each.name for each in found.params} - apart


def test_the_clients_have_the_same_methods_and_signatures():
    def signatures(client):
        methods = inspect.getmembers(client, inspect.isfunction)
        return {
            name: str(inspect.signature(method)).replace("AsyncIterator", "Iterator")
            for name, method in methods
            if name == "__init__" or not name.startswith("_")
        }

    assert signatures(Client) == signatures(AsyncClient)


@pytest.mark.parametrize("name", QUERIES)
def test_every_field_of_a_query_is_an_argument_and_a_flag(name):
    fields, command = fields_of(QUERIES[name]), name.removeprefix("social_").replace("_", "-")
    assert arguments_of(getattr(Client, name)) == fields
    assert arguments_of(getattr(recservice, f"{name}_query")) == fields
    assert flags_of(command) == fields


@pytest.mark.parametrize(
    ("method", "name", "command"),
    [
        ("Erase", "erase", "erase"),
        ("ListBadRecords", "list_bad_records", "bad-records"),
        ("AddStandingQuery", "add_standing_query", "standing add"),
        ("GetStandingQuery", "get_standing_query", "standing show"),
        ("RemoveStandingQuery", "remove_standing_query", "standing remove"),
        ("Subscribe", "subscribe", "standing tail"),
        ("Backtest", "backtest", "standing backtest"),
    ],
)
def test_so_is_every_field_of_the_other_requests(method, name, command):
    fields = fields_of(METHODS[method].input_type)
    assert arguments_of(getattr(Client, name)) == fields
    assert {"query" if flag == "file" else flag for flag in flags_of(command)} == fields


@pytest.fixture
def sent(monkeypatch):
    """The requests of the queries that commands ask. Each gets an empty response."""
    sent = []

    def call(_, method, request):
        sent.append(request)
        [field] = (
            f
            for f in QueryResult.DESCRIPTOR.fields
            if f.message_type == METHODS[method].output_type
        )
        return getattr(QueryResult(), field.name)

    monkeypatch.setattr(Client, "call", call)
    return sent


def test_flags_give_ids_their_weights(sent):
    for command in (
        "recommend --influencer a=1 --influencer-weight b=c=2",
        "proof me x --influencer-weight a=3",
        "circle-of-trust a b --user me --user-weight b=4",
    ):
        assert CliRunner().invoke(app, command, catch_exceptions=False).exit_code == 0
    recommend, proof, circle = sent
    assert (recommend.influencers, proof.influencers) == ({"a=1": 1, "b=c": 2}, {"a": 3})
    assert (circle.user, circle.users) == ("me", {"a": 1, "b": 4})


def test_flags_of_nested_groups_reach_the_request(sent):
    command = "recommend me --limit 2 --proof-limit 1 --since 1970-01-02 --action like --walks 5"
    assert CliRunner().invoke(app, command, catch_exceptions=False).exit_code == 0
    [request] = sent
    assert (request.limit, request.proof_limit, request.salsa.walks) == (2, 1, 5)
    assert (request.since.seconds, request.actions) == (86_400, ["like"])


@pytest.mark.parametrize("command", ["recommend me", "similar-items x", "describe-community 0"])
def test_the_flags_of_a_filter_reach_the_request(sent, command):
    flags = "--any-tag a --any-tag b --all-tag c --no-tag d --max-age 2m --max-per-author 3"
    assert CliRunner().invoke(app, f"{command} {flags}", catch_exceptions=False).exit_code == 0
    [request] = sent
    assert request.filter == Filter(
        any_tags=["a", "b"],
        all_tags=["c"],
        no_tags=["d"],
        max_age={"seconds": 120},
        max_per_author=3,
    )


@pytest.mark.parametrize("command", ["proof me", "proof me x --account a"])
def test_proof_needs_either_items_or_accounts(sent, command):
    assert CliRunner().invoke(app, command).exit_code == 2
    assert not sent


def test_an_algorithm_of_another_query_is_a_usage_error(sent):
    assert CliRunner().invoke(app, "recommend me --algorithm pagerank").exit_code == 2
    assert not sent


_WITH_A_NEW_ALGORITHM = """
from recservice import Client, fields
fields.ENUM_CHOICES["algorithm"]["brand-new"] = 99  # As if the proto enum had that value.
from recservice.cli.main import app

def call(_, method, request):
    print(request.algorithm)
    raise StopAsking

class StopAsking(Exception): ...

Client.call = call
for command in ("recommend", "similar-items", "who-to-follow", "similar-users"):
    try:
        app([command, "me", "--algorithm", "brand-new"])
    except StopAsking:
        pass
"""


def test_a_new_algorithm_reaches_the_server_with_no_edit_of_the_commands():
    printed = subprocess.check_output([sys.executable, "-c", _WITH_A_NEW_ALGORITHM], text=True)
    assert printed.split() == ["99"] * 4
