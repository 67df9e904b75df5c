"""The fields of each kind of row, and the column names that are recognized for each field."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

ID_FIELDS = ("user", "influencer", "item", "id", "author")
TIME_FIELDS = ("time", "created")
FLAG_FIELDS = ("retract", "hidden", "unlisted")


@dataclass(frozen=True)
class Layout:
    """A kind of row, such as a follow or an event: its fields, and their column names."""

    noun: str
    """What messages call such rows."""
    aliases: dict[str, list[str]]
    """The column names of each field, the likeliest first. Fields are in their default order."""
    may_be_omitted: tuple[str, ...]
    """The fields that a short row may leave out."""
    unread: tuple[str, ...] = ()
    """The fields whose columns are recognized, but whose cells are ignored."""
    is_catalog: bool = False
    """Whether a row is a record of the catalog, which has one id and says who may see something."""

    @property
    def fields(self) -> list[str]:
        return list(self.aliases)

    @property
    def ids(self) -> list[str]:
        """The fields that every row must have."""
        return self.fields[: 1 if self.is_catalog else 2]

    def to_read(self, positions: dict[str, int]) -> dict[str, int]:
        """The positions without those of the `unread` fields."""
        return {field: at for field, at in positions.items() if field not in self.unread}

    @property
    def optional(self) -> list[str]:
        """The fields that are read, other than the ids."""
        return [field for field in self.fields[len(self.ids) :] if field not in self.unread]

    @property
    def times(self) -> list[str]:
        """The fields that hold a time and are read."""
        return [field for field in self.optional if field in TIME_FIELDS]

    def names_for(self, field: str, names: Sequence[str]) -> list[str]:
        """Those of a file's column names that are recognized for the field, the likeliest first."""
        rank = {alias: index for index, alias in enumerate(self.aliases.get(field, []))}
        return sorted(
            (name for name in names if normalized_name(name) in rank),
            key=lambda n: rank[normalized_name(n)],
        )

    def match(self, names: Sequence[str]) -> dict[str, int]:
        """The position of each field that is recognized among a file's column names."""
        positions: dict[str, int] = {}
        for field in self.fields:
            matched = (names.index(name) for name in self.names_for(field, names))
            position = next((at for at in matched if at not in positions.values()), None)
            if position is not None:
                positions[field] = position
        return positions


def normalized_name(name: str) -> str:
    """The name in lower case and without punctuation: `User ID` and `user_id` give `userid`."""
    return re.sub(r"[\W_]", "", name.lower())


def _ids(stems: str) -> list[str]:
    endings = ("", "id", "userid", "user", "nodeid", "node", "name")
    return [stem + ending for stem in stems.split() for ending in endings]


def _plain_ids(stems: str) -> list[str]:
    """As `_ids`, without endings like `name`, which in a wide table is another column."""
    return [stem + ending for stem in stems.split() for ending in ("", "id")]


def _times(stems: str) -> list[str]:
    endings = ("", "utc", "iso", "unix", "epoch", "s", "sec", "seconds", "ms", "millis", "us", "ns")
    aliases = [stem + ending for stem in stems.split() for ending in endings]
    return [alias for alias in aliases if alias != "times"]  # "times" is a count.


def _words(words: str) -> list[str]:
    return words.split()


_TIMES = (
    "timestamp ts eventtime eventtimestamp eventts createdat createdon createdtime createtime "
    "creationtime occurredat datetime unixtime unixtimestamp epoch created when date eventdate "
    "createddate creationdate datecreated"
)
_RETRACTS = _words("retract retracted retraction isretraction undo deleted isdeleted")

LIVE_FOLLOWS = Layout(
    "follows",
    {
        # `follower` comes first: in a file with both columns, `user` is the one who is followed.
        "user": _ids("follower user truster trustor subscriber source src from uid"),
        "influencer": _ids(
            "influencer followee followed following follows friend trustee target dst dest "
            "destination to user"
        ),
        "weight": _words("weight edgeweight strength score rating value count"),
        "time": _times(f"time followedat followtime {_TIMES} followedon followdate followingsince"),
        # A column such as `deleted_at` holds times rather than true or false. It is listed so that
        # such a file is refused, and its unfollows are not overlooked.
        "retract": _RETRACTS
        + _words(
            "unfollow unfollowed isunfollow isunfollowed remove removed isremoved delete "
            "unfollowedat removedat deletedat action"
        ),
    },
    may_be_omitted=("time", "retract"),
)

# A snapshot keeps no times. Its files have the same columns as those of live follows, so that one
# file can serve for both.
FOLLOWS = replace(LIVE_FOLLOWS, unread=("time",))

EVENTS = Layout(
    "events",
    {
        "user": _ids("user actor uid member customer visitor account source src from"),
        "item": _ids(
            "item object post tweet product content movie video track song article target dst to"
        ),
        "action": _words(
            "action actiontype eventtype eventname event engagement engagementtype interaction "
            "interactiontype verb type"
        ),
        "time": _times(f"time {_TIMES}"),
        "retract": _RETRACTS,
    },
    may_be_omitted=("retract",),
)

# An interaction is an event whose item is an account.
_TARGETS = LIVE_FOLLOWS.aliases["influencer"][: -len(_ids("user"))] + _ids(
    "account author recipient"
)
INTERACTIONS = replace(
    EVENTS,
    noun="interactions",
    aliases=EVENTS.aliases
    | {"user": _ids("user actor follower uid source src from"), "item": _TARGETS + _ids("item")},
)

# An outcome is what a user did with a suggestion, which is an item or an account.
OUTCOMES = replace(
    INTERACTIONS,
    noun="outcomes",
    aliases=INTERACTIONS.aliases | {"item": EVENTS.aliases["item"] + _TARGETS},
)

IMPRESSIONS = Layout(
    "impressions",
    {field: OUTCOMES.aliases[field] for field in ("user", "item")}
    | {"variant": _ids("variant algorithm"), "time": EVENTS.aliases["time"]},
    may_be_omitted=(),
)

# `timestamp` and `date` are not listed, since either could also say when an item was created.
_UPDATED = _times("time updated updatedat updatedon updatetime lastupdated")
_UPDATED += _times("modified modifiedat lastmodified")

# No field may be omitted, because a row that was cut short could have lost its restriction.
ITEM_RECORDS = Layout(
    "items",
    {
        "id": ["id", *_plain_ids("item post"), *_words("tweetid productid videoid articleid")],
        "author": _plain_ids("author creator") + _words("createdby postedby"),
        "created": _times(
            "created createdat createdon createdtime createtime creationtime createddate "
            "creationdate datecreated postedat"
        ),
        "tags": _words("tags tag"),
        "audience": ["audience"],
        "hidden": _words("hidden ishidden"),
        "time": _UPDATED,
    },
    may_be_omitted=(),
    is_catalog=True,
)

ACCOUNT_RECORDS = Layout(
    "accounts",
    {
        "id": ["id", *_plain_ids("account user")],
        "hidden": ITEM_RECORDS.aliases["hidden"],
        "unlisted": _words("unlisted isunlisted"),
        "time": _UPDATED,
    },
    may_be_omitted=(),
    is_catalog=True,
)
