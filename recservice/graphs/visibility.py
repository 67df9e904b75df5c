"""What one user may be shown. Every query and standing query asks here, and nowhere else.

`account_verdict` and `item_verdict` are the rule. Queries ask it in three ways:

- `may_see_item`: may the item appear in this user's answer, or be its subject or a step of a walk?
- `may_see_account`: may the account's events count for this user, and may it be named to them?
- `may_offer`: may the item or account be recommended to this user, who has not asked about it?

Accounts are passed as hashes, because that is how the indexes store an event's user. Items are
passed as keys, with their record where the caller has looked that up together with others.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from recservice.graphs.catalog.piece import (
    Record,
    author_of,
    exists,
    find_record,
    flags_of,
    has_author,
    locate_records,
    located_record,
)
from recservice.graphs.catalog.records import HIDDEN, RESTRICTED
from recservice.graphs.network.exclusions import (
    Signature,
    exclusion_at,
    exclusion_count,
    is_excluded_by,
    may_have,
    signature_of,
)
from recservice.graphs.network.scope import scope_at
from recservice.graphs.network.user_follows import (
    UserFollows,
    has_edge,
    user_follows_of,
)
from recservice.graphs.realtime.runs import has_event_since
from recservice.kernels.compiler import I64, INT64_MIN, ZERO, Flags, branchy_kernel, kernel, step
from recservice.kernels.hash_table import contains, hash_of, prefetch_probe
from recservice.kernels.memory import Bytes

_MAX_SIGNED = 128  # With more accounts, nearly all bits of a signature would be set.


class Reason(IntEnum):
    """Why a user may not see something. The enum Reason in catalog.proto explains each name."""

    UNSPECIFIED = 0  # The user may see it.
    USER_ERASED = 1
    USER_HIDDEN = 2
    ERASED = 3
    HIDDEN = 4
    NO_RECORD = 5
    AUTHOR_ERASED = 6
    AUTHOR_HIDDEN = 7
    EXCLUDED_BY_USER = 8
    EXCLUDES_USER = 9
    FOLLOWERS_ONLY = 10


class Verdict(NamedTuple):
    reason: Reason
    exclusion: int  # For a reason of exclusion, the index in `Scope.applying`.


class Visibility(NamedTuple):
    """One user in one scope. It has only the scope's address, so keep the `Scope` alive."""

    scope: Bytes
    user: int  # The hash of the user's key.
    home: int  # The user's partition.
    sees_nothing: bool  # The user is erased or hidden.
    excluded: Signature


@branchy_kernel
def visibility_of(scope: Bytes, user: int, home: int) -> Visibility:
    excluded = signature_of(scope_at(scope, 0).exclusions, user, home, _MAX_SIGNED + ZERO)
    return Visibility(scope, user, home, is_gone(scope, user), excluded)


@branchy_kernel
def brief_visibility_of(scope: Bytes, user: int, home: int) -> Visibility:
    """`visibility_of` for a caller that asks about few accounts. It reads no edges ahead."""
    excluded = signature_of(scope_at(scope, 0).exclusions, user, home, ZERO)
    return Visibility(scope, user, home, is_gone(scope, user), excluded)


@step
def _is_erased(scope: Bytes, account: int) -> bool:
    return contains(scope_at(scope, 0).erased_users, account)


@step
def is_gone(scope: Bytes, account: int) -> bool:
    """Whether the account is erased or hidden. Counts that all users share apply only this."""
    hidden = scope_at(scope, 0).hidden_accounts
    return _is_erased(scope, account) or (hidden.size > 0 and contains(hidden, account))


@step
def _verdict_on_user(visibility: Visibility) -> Verdict:
    """The verdict for a user who sees nothing."""
    is_erased = _is_erased(visibility.scope, visibility.user)
    return Verdict(Reason.USER_ERASED if is_erased else Reason.USER_HIDDEN, ZERO)


@branchy_kernel
def _verdict_of_exclusions(visibility: Visibility, account: int) -> Verdict:
    scope, user, home, _, _ = visibility
    exclusions = scope_at(scope, 0).exclusions
    for number in range(exclusion_count(exclusions)):
        exclusion = exclusion_at(exclusions, number)
        if has_edge(exclusion.context, home, user, account):
            return Verdict(Reason.EXCLUDED_BY_USER, number)
        if is_excluded_by(exclusion, user, account):
            return Verdict(Reason.EXCLUDES_USER, number)
    return Verdict(Reason.UNSPECIFIED, ZERO)


@branchy_kernel
def account_verdict(visibility: Visibility, account: int) -> Verdict:
    """Whether the user may see the account with this hash, which may be the user's own."""
    if visibility.sees_nothing:
        return _verdict_on_user(visibility)
    if is_gone(visibility.scope, account):
        is_erased = _is_erased(visibility.scope, account)
        return Verdict(Reason.ERASED if is_erased else Reason.HIDDEN, ZERO)
    if account != visibility.user and may_have(visibility.excluded, account):
        return _verdict_of_exclusions(visibility, account)
    return Verdict(Reason.UNSPECIFIED, ZERO)


@branchy_kernel
def _follows(visibility: Visibility, account: int) -> bool:
    follows = scope_at(visibility.scope, 0).follows
    return follows.partitions.size > 0 and has_edge(
        follows, visibility.home, visibility.user, account
    )


@branchy_kernel
def item_verdict(visibility: Visibility, item: int, record: Record) -> Verdict:
    """Whether the user may see the item with this key. `record` is from `record_of`."""
    scope = scope_at(visibility.scope, 0)
    if scope.accounts.partitions.size:
        return account_verdict(visibility, hash_of(item))
    if visibility.sees_nothing:
        return _verdict_on_user(visibility)
    if contains(scope.erased_items, hash_of(item)):
        return Verdict(Reason.ERASED, ZERO)
    if not exists(record) and scope.hides_unknown:
        return Verdict(Reason.NO_RECORD, ZERO)
    if flags_of(record) & HIDDEN:
        return Verdict(Reason.HIDDEN, ZERO)
    if not has_author(record):
        return Verdict(Reason.UNSPECIFIED, ZERO)
    author = hash_of(author_of(record))
    verdict = account_verdict(visibility, author)
    if verdict.reason == Reason.ERASED:
        return Verdict(Reason.AUTHOR_ERASED, ZERO)
    if verdict.reason == Reason.HIDDEN:
        return Verdict(Reason.AUTHOR_HIDDEN, ZERO)
    is_for_followers = flags_of(record) & RESTRICTED != 0 and author != visibility.user
    if is_visible(verdict) and is_for_followers and not _follows(visibility, author):
        return Verdict(Reason.FOLLOWERS_ONLY, ZERO)
    return verdict


@step
def is_visible(verdict: Verdict) -> bool:
    return verdict.reason == Reason.UNSPECIFIED


@step
def item_records(visibility: Visibility) -> Bytes:
    """The pieces in which `locate_records` finds the records of this scope's items."""
    return scope_at(visibility.scope, 0).item_records


@step
def record_of(visibility: Visibility, item: int) -> Record:
    return find_record(item_records(visibility), hash_of(item))


@branchy_kernel
def may_see_item(visibility: Visibility, item: int) -> bool:
    return is_visible(item_verdict(visibility, item, record_of(visibility, item)))


@kernel
def may_see_each_item(visibility: Visibility, keys: I64) -> Flags:
    pieces, flags = item_records(visibility), np.empty(len(keys), np.bool_)
    located = locate_records(pieces, keys)
    for i in range(len(keys)):
        flags[i] = is_visible(item_verdict(visibility, keys[i], located_record(pieces, located, i)))
    return flags


@step
def may_see_account(visibility: Visibility, account: int) -> bool:
    """Whether the events of the account with this hash may count for the user, and be named.

    It is false for the user's own account, since a user is never their own influencer.
    """
    return account != visibility.user and is_visible(account_verdict(visibility, account))


@kernel
def may_see_each_account(visibility: Visibility, keys: I64) -> Flags:
    flags = np.empty(len(keys), np.bool_)
    for i in range(len(keys)):
        flags[i] = may_see_account(visibility, hash_of(keys[i]))
    return flags


@step
def may_visit(visibility: Visibility, key: int) -> bool:
    """Whether a walk may pass through the account with this key, which may be the user's own."""
    return is_visible(account_verdict(visibility, hash_of(key)))


@kernel
def may_visit_each(visibility: Visibility, keys: I64) -> Flags:
    flags = np.empty(len(keys), np.bool_)
    for i in range(len(keys)):
        flags[i] = may_visit(visibility, keys[i])
    return flags


@step
def _is_unlisted(scope: Bytes, account: int) -> bool:
    return flags_of(find_record(scope_at(scope, 0).account_records, account)) & RESTRICTED != 0


@kernel
def may_list_each(visibility: Visibility, keys: I64) -> Flags:
    """Whether each account may be in a list of accounts to discover, followed already or not."""
    flags = may_visit_each(visibility, keys)
    for i in range(len(keys)):
        flags[i] &= not _is_unlisted(visibility.scope, hash_of(keys[i]))
    return flags


@branchy_kernel
def _may_offer_account(visibility: Visibility, account: int) -> bool:
    scope = scope_at(visibility.scope, 0)
    return (
        may_see_account(visibility, account)
        and not has_edge(scope.accounts, visibility.home, visibility.user, account)
        and not _is_unlisted(visibility.scope, account)
        and (
            scope.active_since_ms == INT64_MIN
            or has_event_since(scope.activity, account, scope.active_since_ms)
        )
    )


@step
def may_offer(visibility: Visibility, item: int, record: Record) -> bool:
    """Whether the item with this key may be recommended. `record` is from `record_of`.

    Where the items are accounts, one that the user already follows is not offered, nor an unlisted
    one, nor one that lacks the scope's recent activity.
    """
    if scope_at(visibility.scope, 0).accounts.partitions.size:
        return _may_offer_account(visibility, hash_of(item))
    return is_visible(item_verdict(visibility, item, record))


@kernel
def first_offerable(visibility: Visibility, keys: I64, limit: int) -> I64:
    """The indexes of the first `limit` keys that pass `may_offer`."""
    indexes, count = np.empty(min(limit, len(keys)), np.int64), 0
    for i in range(len(keys)):
        if count < len(indexes) and may_offer(visibility, keys[i], record_of(visibility, keys[i])):
            indexes[count], count = i, count + 1
    return indexes[:count]


@step
def own_user_follows(visibility: Visibility) -> UserFollows:
    """The user's follows in the query's context. Each has yet to pass `may_see_account`."""
    return user_follows_of(scope_at(visibility.scope, 0).context, visibility.home, visibility.user)


@step
def prefetch_account(visibility: Visibility, account: int) -> None:
    """Start loading the memory that `may_see_account` will read for this account."""
    prefetch_probe(scope_at(visibility.scope, 0).erased_users, account)
