import pytest


@pytest.mark.parametrize(
    "content",
    [
        "User ID,Followee\nann,bob\n",
        "TRUSTEE,TRUSTER\nbob,ann\n",
        "user_id,follower_id\nbob,ann\n",
        ",src,note,dst\n0,ann,hi,bob\n",
        "user_id,other_id\nann,bob\n",
        "Fan Id,Star Id\nann,bob\n",
        "#target,source\nbob,ann\n",
    ],
)
def test_a_header_is_recognised_by_its_spellings(follows, content):
    assert follows(content) == [("ann", "bob", 1.0)]


def test_a_header_is_recognised_as_text_above_numbers(follows):
    assert follows("wer,wen\n1,2\n3,4\n") == [("1", "2", 1.0), ("3", "4", 1.0)]
    assert "--no-header" in follows.report.notes[0]


@pytest.mark.parametrize("first", ["user1,user2", "bob,user", "ann,7"])
def test_a_first_row_of_data_is_kept(follows, first):
    assert follows(f"{first}\ncy,di\n") == [(*first.split(","), 1.0), ("cy", "di", 1.0)]


def test_a_first_row_of_unknown_words_is_noted(follows):
    assert follows("wer,wen\nann,bob\n")[0] == ("wer", "wen", 1.0)
    assert "if it is a header, pass --header" in follows.report.notes[0]


def test_a_header_that_could_be_data_is_settled_by_the_flags(follows):
    content = "follower,star\nann,bob\n"
    assert follows.error(content) == (
        'follows.csv, line 1: "follower", "star" could be a header or a row of data. '
        "Say which with --header or --no-header."
    )
    assert follows(content, header=True) == [("ann", "bob", 1.0)]
    assert follows(content, header=False) == [("follower", "star", 1.0), ("ann", "bob", 1.0)]


def test_a_bad_first_row_is_not_taken_for_a_header(follows):
    assert 'line 1: weight "high"' in follows.error("ann,bob,high\nbob,cy,1\ncy,di,2\n")


def test_a_short_first_row_is_not_taken_for_a_title(follows):
    assert "line 1: the row has 1 field" in follows.error("ann\nbob,cy\ncy,di\n")


def test_rows_above_a_wider_header_are_not_taken_for_a_title(follows):
    content = "user,influencer\na,b\nuser,influencer,weight\nc,d,1\n"
    assert "line 4: the row has 3 fields" in follows.error(content)


def test_the_header_flags_overrule(follows):
    assert follows("source,target\n", header=False) == [("source", "target", 1.0)]
    assert follows("wer,wen\nann,bob\n", header=True) == [("ann", "bob", 1.0)]


@pytest.mark.parametrize("header", ["user,influencer", "follower_id,followee_id"])
def test_a_title_in_the_shape_of_a_row_is_settled_by_the_flags(follows, header):
    content = f"Export,March\n{header}\na,b\n"
    assert "line 2: this looks like a header" in follows.error(content)
    assert follows(content, header=True) == [("a", "b", 1.0)]
    assert [row[1] for row in follows(content, header=False)] == [
        "March",
        header.split(",")[1],
        "b",
    ]


@pytest.mark.parametrize("header", ["", "source,kind,target,weight\n"])
def test_given_columns_count_from_the_left(follows, header):
    assert follows(header + "bob,x,ann,9\n", "influencer,_,user") == [("ann", "bob", 1.0)]


@pytest.mark.parametrize(
    ("columns", "problem"),
    [
        ("user,item", '"item", but follows have only user, influencer, weight'),
        ("user,user", "names user twice"),
        ("user,_", "must name the influencer"),
        ("user,influencer,weight", "names 3 columns, but the file has 2"),
    ],
)
def test_wrong_columns_are_explained(follows, columns, problem):
    assert problem in follows.error("a,b\n", columns)


def test_a_third_column_of_follows_is_the_weight(follows):
    assert follows("1,2,3\n") == [("1", "2", 3.0)]
    assert follows.report.notes == ["columns: user, influencer, weight"]


@pytest.mark.parametrize("row", ["1,2,1700000000", "1,2,friend", "1,2,3,4", "1"])
def test_other_unnamed_follows_are_not_guessed(follows, row):
    message = follows.error(row)
    assert '"' + row.replace(",", '", "') + '"' in message
    assert "--columns" in message


def test_unnamed_events_in_the_usual_order(events):
    assert events("1,2,like,5,yes\n") == [("1", "2", "like", 5000, True)]


@pytest.mark.parametrize("row", ["1,2,1700000000,like", "1,2,4,1700000000", "1,2,like,5,web"])
def test_other_unnamed_events_are_not_guessed(events, row):
    assert "--columns user,item,action,time" in events.error(row)


def test_named_events_in_any_order(events):
    content = "created_at,Event Type,event_id,tweetId,User ID\n5,like,9,t,u\n"
    assert events(content) == [("u", "t", "like", 5000, False)]
    assert 'ignored columns: "event_id"' in events.report.notes


@pytest.mark.parametrize("name", ["Timestamp (s)", "created_at_utc", "event_ts", "createdOn"])
def test_spellings_of_the_time(events, live_follows, name):
    content = f"src,dst,{name}\na,b,5\n"
    assert events(content)[0][3] == live_follows(content)[0][3] == 5000


def test_the_one_unknown_name_is_the_missing_id(events):
    assert events("user,recipe,time\nu,soup,5\n") == [("u", "soup", "engage", 5000, False)]


def test_a_repeated_name_is_refused(follows):
    assert 'two columns are called "user"' in follows.error("user,user,influencer\na,b,c\n")
