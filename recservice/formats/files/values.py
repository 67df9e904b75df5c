"""The SQL that converts the cells of each field, and the rules that the cells must satisfy."""

from dataclasses import dataclass, replace

from recservice.formats.files.database import literal
from recservice.limits import DEFAULT_ACTION, MAX_ACTION_BYTES, MAX_ID_BYTES

NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_YES = ("true", "t", "yes", "y", "1", "1.0")
_NO = ("false", "f", "no", "n", "0", "0.0")
TRUE_WORDS, FALSE_WORDS = (*_YES, "unfollow"), (*_NO, "follow")


@dataclass(frozen=True)
class Rule:
    """A condition that makes a row bad. Its other fields become those of the `BadRow`."""

    broken_when: str  # A SQL condition over `raw_<field>` and the output columns.
    cause: str
    problem: str  # `{}` stands for the cell.
    advice: str = "Fix the row"
    can_skip: bool = True
    culprit: str | None = None  # SQL for a text that `problem` shows in place of the whole cell.


@dataclass(frozen=True)
class Value:
    """The output column `name`, computed by `sql` from the input column `raw_<field>`."""

    field: str
    name: str
    sql: str
    rules: list[Rule]


def trimmed(field: str) -> str:
    """SQL for the cell as trimmed text, or for null if the cell is blank."""
    text = f"raw_{field}::VARCHAR"
    # trim() is slow, and few cells need it.
    needs_trim = rf"regexp_matches({text}, '^[ \x{{a0}}]|[ \x{{a0}}]$')"
    return f"nullif(CASE WHEN {needs_trim} THEN trim({text}) ELSE {text} END, '')"


def id_value(field: str, *, as_integer: bool = False) -> Value:
    name = f'"{field}"'
    missing = (f"missing {field}", f"the {field} is missing")
    if as_integer:
        return Value(field, name, f"raw_{field}", [Rule(f"{name} IS NULL", *missing)])
    too_long = (f"{field} too long", f"{field} {{}} is longer than {MAX_ID_BYTES} bytes")
    rules = [
        Rule(f"{name} IS NULL OR {name} = ''", *missing),
        Rule(f"strlen({name}) > {MAX_ID_BYTES}", *too_long),
    ]
    return Value(field, name, f"raw_{field}::VARCHAR", rules)


def weight_value(*, is_text: bool) -> Value:
    cell = trimmed("weight") if is_text else "raw_weight"
    # Adding zero turns -0.0 into 0.
    sql = (
        f"coalesce(try_cast(raw_weight AS DOUBLE), try_cast(coalesce({cell}, '1') AS DOUBLE)) + 0.0"
    )
    rules = [
        Rule("weight IS NULL OR isnan(weight)", "weight not a number", "weight {} is not a number"),
        Rule("weight < 0", "negative weight", "weight {} is negative"),
        Rule("isinf(weight)", "infinite weight", "weight {} is not finite"),
    ]
    return Value("weight", "weight", sql, rules)


def action_value() -> Value:
    sql = f"coalesce({trimmed('action')}, {literal(DEFAULT_ACTION)})"
    problem = f"action {{}} is longer than {MAX_ACTION_BYTES} bytes"
    rule = Rule(f'strlen("action") > {MAX_ACTION_BYTES}', "action too long", problem)
    return Value("action", '"action"', sql, [rule])


def flag_value(
    field: str, yes: tuple[str, ...] = _YES, no: tuple[str, ...] = _NO, advice: str = "Fix the row"
) -> Value:
    """A field that is true or false. An empty cell is false."""
    word = f"lower(coalesce({trimmed(field)}, 'false'))"
    sql = f"""CASE WHEN raw_{field} IS NULL THEN false
        WHEN {word} IN {no} THEN false WHEN {word} IN {yes} THEN true END"""
    problem = f"{field} {{}} is not true or false"
    rule = Rule(f"{field} IS NULL", f"{field} not true or false", problem, advice)
    return Value(field, field, sql, [rule])


def retract_value() -> Value:
    advice = "Fix the row, skip the column with --columns"
    return flag_value("retract", TRUE_WORDS, FALSE_WORDS, advice)


def refused_retract_value() -> Value:
    """The retract field for a snapshot build, in which an unfollow is always an error.

    Skipping the unfollow would leave the follow that it ends in the snapshot.
    """
    value = retract_value()
    rule = Rule(
        "retract",
        "unfollow",
        "the row is an unfollow, and a snapshot is built from follows only",
        "Send such a file with `recservice publish FILE --context NAME`, or, to build every row "
        "as a follow, skip the column with --columns",
        can_skip=False,
    )
    return replace(value, rules=[rule, *value.rules])
