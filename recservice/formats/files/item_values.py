"""The SQL that converts and checks the fields that only items have: author, audience and tags."""

from recservice.formats.files.database import literal
from recservice.formats.files.values import Rule, Value, trimmed
from recservice.limits import MAX_ID_BYTES, MAX_TAG_BYTES, MAX_TAGS

# In lower case, and without the spaces, dashes and underscores between their words.
_EVERYONE = ("everyone", "public", "audienceeveryone", "audienceunspecified")
_FOLLOWERS = ("followers", "followersonly", "audiencefollowers")

_SEPARATORS = ",;|\t\r\n\xa0"  # Besides the space.
_POSTGRES_TAG = r'"(?:[^"\\]|\\.)*"|[^",{}\\\s](?:[^",{}\\]*[^",{}\\\s])?'
_POSTGRES_ARRAY = rf"\{{\s*(?:(?:{_POSTGRES_TAG})\s*(?:,\s*(?:{_POSTGRES_TAG})\s*)*)?\}}"


def author_value() -> Value:
    """An empty text stands for no author."""
    problem = f"author {{}} is longer than {MAX_ID_BYTES} bytes"
    rule = Rule(f"strlen(author) > {MAX_ID_BYTES}", "author too long", problem)
    return Value("author", "author", "coalesce(raw_author::VARCHAR, '')", [rule])


def audience_value() -> Value:
    """Whether the item is only for followers. Its rules read the columns `author` and `hidden`."""
    word = f"regexp_replace(lower({trimmed('audience')}), '[-_ ]', '', 'g')"
    sql = f"""CASE WHEN {trimmed("audience")} IS NULL THEN false
        WHEN {word} IN {_EVERYONE} THEN false WHEN {word} IN {_FOLLOWERS} THEN true END"""
    rules = [
        Rule(
            "for_followers IS NULL",
            "unknown audience",
            "audience {} is not everyone, public or followers",
            "Write one of those (if no one may see the item, set hidden)",
        ),
        Rule(
            "for_followers AND author = '' AND NOT hidden",
            "followers of no author",
            "the audience is {}, but the item has no author",
        ),
    ]
    return Value("audience", "for_followers", sql, rules)


def tags_value(*, is_list: bool) -> Value:
    """`is_list` says that the cells are lists already, and not text."""
    sql = "coalesce(raw_tags, [])" if is_list else _split_tags(trimmed("tags"))
    too_long = f"list_filter(tags, lambda tag: strlen(tag) > {MAX_TAG_BYTES})"
    rules = [
        Rule(
            "tags IS NULL",
            "malformed tags",
            'tags {} are not a JSON array of strings like ["a","b"], a PostgreSQL array like '
            "{{a,b}}, or words without quotes like a,b",
        ),
        Rule(
            f"len(tags) > {MAX_TAGS}",
            "too many tags",
            f"tags {{}} are more than the {MAX_TAGS} that an item may have",
        ),
        Rule(
            "list_count(tags) < len(tags) OR list_contains(tags, '')",
            "empty tag",
            "one of the tags {} is empty or null",
        ),
        Rule(
            f"len({too_long}) > 0",
            "tag too long",
            f"tag {{}} is longer than {MAX_TAG_BYTES} bytes",
            culprit=f"{too_long}[1]",
        ),
    ]
    return Value("tags", "tags", sql, rules)


def _split_tags(cell: str) -> str:
    """SQL for the list of the tags in a cell of text, or for null if the cell is malformed."""
    return f"""CASE
        WHEN {cell} IS NULL THEN []::VARCHAR[]
        WHEN starts_with({cell}, '[') THEN {_from_json(cell)}
        WHEN starts_with({cell}, '{{') THEN {_from_postgres(cell)}
        WHEN NOT contains({cell}, '"') THEN {_from_words("raw_tags::VARCHAR")}
    END"""


def _from_words(cell: str) -> str:
    """Replacing and splitting is faster than extracting with a regular expression."""
    for separator in _SEPARATORS:
        cell = f"replace({cell}, {literal(separator)}, ' ')"
    return f"list_filter(string_split({cell}, ' '), lambda tag: tag != '')"


def _from_json(cell: str) -> str:
    kinds, allowed = f"json_type({cell}, '$[*]')", "['VARCHAR', 'UBIGINT', 'BIGINT', 'NULL']"
    # The cases are nested, because json_type() fails the whole query on text that is not JSON.
    return f"""CASE WHEN json_valid({cell}) THEN
        CASE WHEN list_has_all({allowed}, {kinds}) THEN json_extract_string({cell}, '$[*]') END
    END"""


def _from_postgres(cell: str) -> str:
    unquoted = r"""CASE
        WHEN starts_with(tag, '"') THEN regexp_replace(tag[2:-2], '\\(.)', '\1', 'g')
        WHEN upper(tag) != 'NULL' THEN tag END"""
    tags = f"regexp_extract_all({cell}, {literal(_POSTGRES_TAG)})"
    return f"""CASE WHEN regexp_full_match({cell}, {literal(_POSTGRES_ARRAY)})
        THEN list_transform({tags}, lambda tag: {unquoted}) END"""
