"""What one user may be shown. Every query and standing query asks here, and nowhere else.

There are three questions:

- `may_see_item`: may the item appear in this user's answer, or be a step of their walk?
- `may_see_account`: may the account's events count for this user, and may it be named to them?
- `may_offer`: may the item or account be recommended to this user, who has not asked about it?

`may_see_account` takes a hash, because that is how the indexes store an event's user. The other
functions take keys. `may_visit` and `may_see_each_account` apply these three to walks and to lists.
"""

from typing import NamedTuple

import numpy as np

from recservice.graphs.network.scope import scope_at
from recservice.graphs.network.user_follows import (
    UserFollows,
    has_changes,
    has_edge,
    live_context_at,
    live_context_count,
    user_follows_of,
)
from recservice.kernels.compiler import I64, Flags, kernel, step
from recservice.kernels.hash_table import contains, hash_of, prefetch_probe
from recservice.kernels.memory import Bytes


class Visibility(NamedTuple):
    """One user in one scope. It has only the scope's address, so keep the `Scope` alive."""

    scope: Bytes
    user: int  # The hash of the user's key.
    home: int  # The user's partition.
    is_erased: bool
    excludes_some: bool  # False if the user has no edge in any excluding context, such as blocks.


@kernel
def visibility_of(scope: Bytes, user: int, home: int) -> Visibility:
    layout, excludes_some = scope_at(scope, 0), False
    for number in range(live_context_count(layout.excluding)):
        user_follows = user_follows_of(live_context_at(layout.excluding, number), home, user)
        excludes_some |= has_changes(user_follows) or contains(user_follows.built.users, user)
    return Visibility(scope, user, home, contains(layout.erased_users, user), excludes_some)


@step
def may_see_item(visibility: Visibility, item: int) -> bool:
    """Whether the item with this key may appear in the user's answer, or be a step of a walk."""
    return not contains(scope_at(visibility.scope, 0).erased_items, hash_of(item))


@kernel
def may_see_account(visibility: Visibility, account: int) -> bool:
    """Whether the events of the account with this hash may count for the user, and be named.

    It is false for the user's own account, since a user is never their own influencer.
    """
    scope, user, home, is_erased, excludes_some = visibility
    if is_erased or account == user or is_erased_user(scope, account):
        return False
    excluding = scope_at(scope, 0).excluding
    for number in range(live_context_count(excluding) * excludes_some):
        if has_edge(live_context_at(excluding, number), home, user, account):
            return False
    return True


@kernel
def may_see_each_account(visibility: Visibility, keys: I64) -> Flags:
    flags = np.empty(len(keys), np.bool_)
    for i in range(len(keys)):
        flags[i] = may_see_account(visibility, hash_of(keys[i]))
    return flags


@kernel
def may_offer(visibility: Visibility, item: int) -> bool:
    """Whether the item with this key may be recommended to the user.

    Where the items are accounts, one that the user already follows is not offered.
    """
    accounts = scope_at(visibility.scope, 0).accounts
    if not accounts.partitions.size:
        return not visibility.is_erased and may_see_item(visibility, item)
    account = hash_of(item)
    return may_see_account(visibility, account) and not has_edge(
        accounts, visibility.home, visibility.user, account
    )


@step
def may_visit(visibility: Visibility, key: int) -> bool:
    """Whether a walk may pass through the account with this key, which may be the user's own."""
    is_own = hash_of(key) == visibility.user and not visibility.is_erased
    return is_own or may_see_account(visibility, hash_of(key))


@kernel
def may_visit_each(visibility: Visibility, keys: I64) -> Flags:
    flags = np.empty(len(keys), np.bool_)
    for i in range(len(keys)):
        flags[i] = may_visit(visibility, keys[i])
    return flags


@kernel
def first_offerable(visibility: Visibility, keys: I64, limit: int) -> I64:
    """The indexes of the first `limit` keys that pass `may_offer`."""
    indexes, count = np.empty(min(limit, len(keys)), np.int64), 0
    for i in range(len(keys)):
        if count < len(indexes) and may_offer(visibility, keys[i]):
            indexes[count], count = i, count + 1
    return indexes[:count]


@step
def is_erased_user(scope: Bytes, user: int) -> bool:
    """For counts that all users share, to which no one user's blocks may be applied."""
    return contains(scope_at(scope, 0).erased_users, user)


@step
def own_user_follows(visibility: Visibility) -> UserFollows:
    """The user's follows in the query's context. Each has yet to pass `may_see_account`."""
    return user_follows_of(scope_at(visibility.scope, 0).context, visibility.home, visibility.user)


@step
def prefetch_account(visibility: Visibility, account: int) -> None:
    """Start loading the memory that `may_see_account` will read for this account."""
    prefetch_probe(scope_at(visibility.scope, 0).erased_users, account)
