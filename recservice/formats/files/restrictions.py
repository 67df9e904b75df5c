"""Recognizes the names of columns that may say who can see an item or an account.

If such a column were ignored, a deleted or private item would be published for everyone. A false
alarm costs only a --columns, so the patterns are generous.
"""

import re
from collections.abc import Collection

from recservice.formats.files.fields import Layout, normalized_name

_ANYWHERE_IN_NAME = re.compile(
    "delet|remov|erased|retract|tombston|trash|discard|archived|expire|draft|unpublish"
    "|privat|privacy|protect|restrict|confidential|secret|(follower|friend|member)s?only"
    "|visib|hidden|audience|unlisted|delisted|discoverab|searchab"
    "|suspen[ds]|deactiv|inactiv|disabl|banned|shadowban|locked|silenced"
    "|moderat|taken?down|withh[eo]ld"
)
# These words are also parts of harmless names, such as `status_id` and `publisher`.
_WHOLE_NAME = re.compile(
    "(is|post|item|account|user)?"
    "(public|published(at)?|active|enabled|approved|listed|live|hide|ban|spam|flagged"
    "|status|state|scope|access(level)?|acl|permissions?)"
)
_AUTHOR = re.compile("(user|account|actor|owner|poster|seller|author|creator)(id|name|handle)?|uid")


def may_restrict(name: str, layout: Layout, fields_read: Collection[str]) -> bool:
    """Whether ignoring the column could show something to a user who should not see it.

    An item's author counts too, since blocks reach an item only through its author.
    """
    name = normalized_name(name)
    lacks_author = "author" in layout.fields and "author" not in fields_read
    if lacks_author and (_AUTHOR.fullmatch(name) or name in layout.aliases["author"]):
        return True
    return bool(_ANYWHERE_IN_NAME.search(name) or _WHOLE_NAME.fullmatch(name))
