import json
import re
import tomllib
from pathlib import Path

import pytest
from google.protobuf.json_format import MessageToJson

from recservice.client.query_files import as_toml, standing_query
from recservice.errors import InvalidInputError
from recservice.standing.validation import AllowedNames, normalized

AROUND = AllowedNames(["follows"], ["engagements", "posts"], "recservice.candidates.")
EXAMPLES = sorted(Path(__file__).parents[2].glob("examples/standing/*.toml"))


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_means_the_same_in_every_spelling(example, tmp_path):
    query = normalized(standing_query(example), AROUND)
    windows = "\ufeff" + example.read_text().replace("\n", "\r\n")
    spellings = [
        windows,
        as_toml(query),
        json.dumps(tomllib.loads(example.read_text())),
        MessageToJson(query),
    ]
    for text in spellings:
        (tmp_path / "query").write_bytes(text.encode())
        assert normalized(standing_query(tmp_path / "query"), AROUND) == query


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "trigger: it is missing"),
        ("[trigger", "not valid TOML"),
        ("windw = 1", "windw: there is no such field. Known there: name, context"),
        ("window = 10\n[trigger]", "window: '10' is not a span"),
        ("min_influencers = -1", "min_influencers: it must be a whole number"),
        ("min_influencers = 0\n[trigger]", "min_influencers: it must be from 1"),
        ('skip_seen = "yes"', "skip_seen: it must be true or false"),
        ('context = "foes"\n[trigger]', "context: there is no 'foes'. The server has: follows"),
        ('trigger = "like"', "trigger: it must be a table"),
        ('[trigger]\nactions = "like"', "trigger.actions: it must be a list"),
        ('[trigger]\nactions = [""]', "trigger.actions: an action has 1 to 64 bytes"),
        ('[trigger]\nwho = "friend"', "trigger.who: 'friend' is not one of: influencer, user"),
        ('[trigger]\nwho = "user"', 'trigger.who: it must be "influencer" or "anyone"'),
        ('[trigger]\nwho = "anyone"', 'trigger.who: "anyone" would notify every user'),
        (
            '[trigger]\n[require]\nwho = "user"',
            "require: it must be a list, written like [[require]]",
        ),
        ("[trigger]\n[[require]]", 'require[0].who: it must be "user" or "influencer"'),
        ('[trigger]\n[[require]]\nwho = "user"\ngraph = "g"', "require[0].graph: there is no 'g'"),
        ("[trigger]\n" + '[[require]]\nwho = "user"\n' * 9, "require: at most 8"),
        (
            'skip_seen = true\n[trigger]\n[[require]]\nwho = "user"',
            "skip_seen: nothing could match",
        ),
        ('[trigger]\n[output]\ntopic = "payments"', "output.topic: it must begin with"),
        ('[trigger]\n[output]\ntopic = "recservice.candidates./"', "output.topic: it may have"),
    ],
)
def test_an_invalid_query_is_refused_with_its_field_and_the_reason(tmp_path, text, message):
    (tmp_path / "q.toml").write_text(f'name = "q"\n{text}')
    with pytest.raises(InvalidInputError, match=re.escape(message)):
        normalized(standing_query(tmp_path / "q.toml"), AROUND)
