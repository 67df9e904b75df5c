import json

import pytest


def lines(*objects):
    return "".join(json.dumps(each) + "\n" for each in objects)


def test_an_integer_id_is_its_decimal_form(follows):
    ids = [-1, 2**53 + 1, 2**63, 10**30, "007", "null", 'a"\\\n\0é']
    content = lines(*({"follower_id": id_, "followee_id": 1} for id_ in ids))
    assert follows(content) == [(str(id_), "1", 1.0) for id_ in ids]


def test_optional_fields_may_first_appear_late(events, small_chunks):
    late = {"ts": 1_700_000_000_123, "action": "like", "retract": True, "item": 2, "user": 1}
    rows = events(lines(*[{"user": 1, "item": 2}] * 20, late))
    assert rows[0] == ("1", "2", "engage", None, False)
    assert rows[20] == ("1", "2", "like", 1_700_000_000_123, True)


def test_a_fractional_time_does_not_pass_through_a_double(events):
    assert events('{"user":1,"item":2,"time":1700000000.123999999}')[0][3] == 1_700_000_000_123


def test_given_columns_name_the_keys_from_the_left(follows):
    content = lines({"it's": "bob", "x": 0, 'a/"b~*': "ann"})
    assert follows(content, "influencer,_,user") == [("ann", "bob", 1.0)]


def test_a_key_with_a_fields_name_keeps_it(events):
    content = lines({"item": "i", "user": "u", "time": 5})
    assert events(content, "user,item,action,time") == [("u", "i", "engage", 5000, False)]


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        ('{"user":1.0,"influencer":2}', "user 1.0 must be a string or an integer"),
        ('{"user":true,"influencer":2}', "user true must be a string or an integer"),
        ('{"user":1,"influencer":{"id":2}}', 'influencer {"id":2} must be a string or an integer'),
        ('{"user":1,"influencer":2,"weight":[1]}', "weight [1] must be a number"),
        ('{"user":null,"influencer":2}', "the user is missing"),
        ('{"user":1,"user":3,"influencer":2}', "the object has the same key twice"),
        ('{"user":1,"influ', "the line is not one whole JSON object"),
        ('{"user":"\\ud800","influencer":2}', "the line is not one whole JSON object"),
        ("[1,2]", "the line is not one whole JSON object"),
    ],
)
def test_a_bad_line_is_named_or_skipped(follows, line, problem):
    good = lines({"user": 1, "influencer": 2})
    assert follows(f"# Export\n{good}\n{line}\n{good}", skip_bad_rows=True) == [("1", "2", 1.0)] * 2
    assert follows.report.first_skipped == [f"{follows.path}, line 4: {problem}."]


@pytest.mark.parametrize("indent", [None, 2])
def test_a_json_array_is_explained(follows, indent):
    assert "not JSON Lines" in follows.error(json.dumps([{"user": 1}], indent=indent))


def test_ids_in_braces_are_not_json(follows):
    assert follows("{A-1},{B-2}\n") == [("{A-1}", "{B-2}", 1.0)]
