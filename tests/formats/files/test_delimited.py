import codecs
import csv
import gzip
import io
import random

import pytest

CLEAN = "user,influencer,weight\nann,bob,1.5\nzoë,ann,2\n"
ROWS = [("ann", "bob", 1.5), ("zoë", "ann", 2.0)]

FORMS = {
    "clean": CLEAN,
    "no last line end": CLEAN.rstrip(),
    "gzip": gzip.compress(CLEAN.encode()),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "runs of spaces": "  ann   bob 1.5 \nzoë  ann \t 2\n",
    "padded": 'user, influencer, weight\nann , "bob" , 1.5\nzoë, ann, 2\n',
    "decimal commas": "ann;bob;1,5\nzoë;ann;2,0\n",
    "decimal commas among spaces": "ann bob 1,5\nzoë ann 2,0\n",
    "quoted decimal commas": 'ann,bob,"1,5"\nzoë,ann,2\n',
    "comments": "# A graph, by us\n%%Matrix\nann,bob,1.5\n# more\nzoë,ann,2\n",
    "comments without a space": "#A graph\nann,bob,1.5\n#and more\nzoë,ann,2\n",
    "title with the words of a header": "Follows from March\n" + CLEAN.replace(",", " "),
    "header of two rows": "Who,Whom,How much\n" + CLEAN,
    "underlined header": CLEAN.replace("ann,bob", "----,----------,------\nann,bob"),
    "psql": " user | influencer | weight\n------+-----+---\n ann  | bob | 1.5\n zoë  | ann |   2\n",
    "commented header": "# target source weight\nbob ann 1.5\nann zoë 2\n",
    "title": "Follows of March, 2024\n\n" + CLEAN,
    "title in a spreadsheet": "Follows,,\n,,\n" + CLEAN,
    "empty rows": "\n" + CLEAN.replace("1.5\n", "1.5\n\n,,\n \n"),
    "empty column": "user,,influencer,weight\nann,,bob,1.5\nzoë,,ann,2\n",
    "trailing delimiters": CLEAN.replace("5\n", "5,,\n"),
    "all quoted": '"user","influencer","weight"\n"ann","bob","1.5"\n"zoë","ann","2"\n',
    "joined files": CLEAN.replace("zoë", "\ufeffuser,influencer,weight\nzoë"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(follows, live_follows, form):
    assert follows(FORMS[form]) == ROWS
    assert live_follows(FORMS[form]) == [(*row, None, False) for row in ROWS]


def test_ids_are_kept_exactly(follows):
    ids = [
        "#tag",
        "007",
        "NA",
        "null",
        str(2**53 + 1),
        str(2**64),
        "1e5",
        " a ",
        "5'11\"",
        "é" * 256,
    ]
    rows = follows("".join(f"{id_},{id_}\n" for id_ in ids))
    assert rows == [(id_, id_, 1.0) for id_ in ids]


@pytest.mark.parametrize("id_", ["12.0", "1,001", "1 234 567", "NULL", "#N/A"])
def test_ids_that_look_like_accidents_are_noted(follows, id_):
    assert follows(f"user;influencer\n{id_};bob\n") == [(id_, "bob", 1.0)]
    assert f'ids are kept exactly as written, such as the user "{id_}"' in follows.report.notes


def test_a_row_of_totals_is_noted(follows):
    assert follows("user,influencer\n1,2\nTotal,2\n")[-1] == ("Total", "2", 1.0)
    assert follows.report.notes[-1].startswith('"Total" on line 3 is taken for an id')


def test_spaces_inside_ids_do_not_make_space_the_delimiter(follows):
    assert follows("Ann Lee,Bob Ray\nCy Fox,Di\n")[0] == ("Ann Lee", "Bob Ray", 1.0)


def test_an_ambiguous_delimiter_is_settled_by_the_flag(follows):
    content = "sso|1,sso|2\nsso|2,sso|3\n"
    assert "--delimiter" in follows.error(content)
    assert follows(content, delimiter=",")[0] == ("sso|1", "sso|2", 1.0)


@pytest.mark.parametrize(("flag", "delimiter"), [("tab", "\t"), ("space", " "), ("::", "::")])
def test_a_given_delimiter(follows, flag, delimiter):
    content = f'a,1{delimiter}"b{delimiter}2"\n'
    assert follows(content, delimiter=flag) == [("a,1", f"b{delimiter}2", 1.0)]


def test_a_code_page_is_settled_by_the_flag(follows):
    message = follows.error(CLEAN.encode("cp1252"))
    assert message.startswith("follows.csv, line 3: ")
    assert "--encoding cp1252" in message
    assert follows(CLEAN.encode("cp1252"), encoding="cp1252") == ROWS


BAD_ROWS = [
    (b"a,b,high", "weight not a number", 'weight "high" is not a number'),
    (b"a,b,nan", "weight not a number", 'weight "nan" is not a number'),
    (b"a,b,-1", "negative weight", 'weight "-1" is negative'),
    (b"a,b,1e999", "infinite weight", 'weight "1e999" is not finite'),
    (b"a,b,\x1b[2J{}", "weight not a number", r'weight "\x1b[2J{}" is not a number'),
    (b",b,1", "missing user", "the user is missing"),
    (b"a," + "é".encode() * 257 + b",1", "influencer too long", "is longer than 512 bytes"),
    (b"a,b,1,2", "too many fields", "the row has 4 fields, but the header has 3"),
    (b"a", "too few fields", "the row has 1 field, but the header has 3"),
    (b'a,"b,1', "unclosed quote", "a quote opens a field and is not closed"),
    (b'"a"x,b,1', "unclosed quote", "a quote opens a field and is not closed"),
    (b"a\xff,b,1", "bad encoding", "not text in UTF-8"),
    (b"1.23457E+17,b,1", "id rounded by a spreadsheet", "a spreadsheet has rounded"),
    (b"a,1.23457e+17,1", "id rounded by a spreadsheet", "a spreadsheet has rounded"),
    (b'a,b,"1,234"', "ambiguous number", "a decimal mark or a thousands separator"),
]


@pytest.mark.parametrize(("row", "cause", "problem"), BAD_ROWS, ids=lambda value: repr(value)[:24])
def test_a_bad_row_is_named_or_skipped(follows, row, cause, problem):
    content = b"user,influencer,weight\nann,bob,1.5\n" + row + '\n"zoë",ann,2\n'.encode()
    assert follows(content, skip_bad_rows=True) == ROWS
    assert (follows.report.rows, follows.report.skipped) == (2, {cause: 1})
    [message] = follows.report.first_skipped
    assert "follows.csv, line 3: " in message
    assert problem in message


def test_the_first_bad_row_stops_the_reading(follows):
    assert follows.error("user,influencer,weight\na,b,high\na\n") == (
        'follows.csv, line 2: weight "high" is not a number. Fix the row, or pass --skip-bad-rows.'
    )


def test_an_empty_weight_is_one_and_zero_has_no_sign(follows):
    assert [repr(row[2]) for row in follows("a,b,\na,c,-0.0\na,d, 2 \n")] == ["1.0", "0.0", "2.0"]


def with_weights(delimiter, *weights):
    return "user,influencer,weight\n".replace(",", delimiter) + "".join(
        f"a{delimiter}b{delimiter}{weight}\n" for weight in weights
    )


@pytest.mark.parametrize(
    ("delimiter", "weights", "expected"),
    [
        (";", ["1,234", "7"], [1.234, 7]),
        ("\t", ["1,234", "0,125"], [1.234, 0.125]),
        ("\t", ["1.234", "7"], [1.234, 7]),
        ("|", ["0,5"] + ["1,234"] * 40, [0.5] + [1.234] * 40),
    ],
)
def test_three_decimals(follows, small_chunks, delimiter, weights, expected):
    assert [row[2] for row in follows(with_weights(delimiter, *weights))] == expected


@pytest.mark.parametrize(
    ("delimiter", "weights"),
    [("\t", ["7", "1,200"]), (";", ["0.5", "1,200"]), (";", ["0,5", "1.200"])],
)
def test_thousands_are_not_read_as_decimals(follows, delimiter, weights):
    message = follows.error(with_weights(delimiter, *weights))
    assert f'line 3: weight "{weights[1]}" may have a decimal mark or a thousands' in message


def test_lines_are_counted_across_chunks(follows, small_chunks):
    block = 'a,"two\r\nlines",1\r\n\r\n# a comment\r\n'
    content = "user,influencer,weight\r\n" + block * 20 + "a,b,high\r\n"
    assert follows.error(content).startswith("follows.csv, line 82: ")


@pytest.mark.parametrize("longest_row", [200, 2**20])
def test_a_quote_that_never_closes_costs_one_row(follows, small_chunks, monkeypatch, longest_row):
    monkeypatch.setattr("recservice.formats.files.text.MAX_ROW_BYTES", longest_row)
    rows = follows("a,b\n" * 50 + 'a,"b\n' + "c,d\n" * 150, skip_bad_rows=True)
    assert rows == [("a", "b", 1.0)] * 50 + [("c", "d", 1.0)] * 150
    assert ", line 51: a quote" in follows.report.first_skipped[0]


def test_an_endless_line_is_refused(follows, small_chunks, monkeypatch):
    monkeypatch.setattr("recservice.formats.files.text.MAX_ROW_BYTES", 200)
    assert follows.error("a,b\n" + "x" * 999).startswith("follows.csv, line 2: the line is longer")


@pytest.mark.parametrize("delimiter", ",;\t|")
def test_what_the_csv_module_writes_is_read_back(follows, small_chunks, delimiter):
    rng = random.Random(delimiter)

    def random_id():
        return "".join(rng.choices('ab0é🙂\'\\"",;\t|\n\n', k=rng.randint(0, 8))) + rng.choice('x"')

    rows = [(random_id(), random_id(), rng.random()) for _ in range(80)]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([("user", "influencer", "weight"), *rows])
    assert follows(text.getvalue(), delimiter=delimiter) == rows
