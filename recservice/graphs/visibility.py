"""What one user may be shown. Every query asks here, and nowhere else."""

from typing import NamedTuple

from recservice.graphs.network.scope import scope_at
from recservice.graphs.network.user_follows import (
    UserFollows,
    has_changes,
    has_edge,
    live_at,
    live_count,
    user_follows_of,
)
from recservice.kernels.compiler import kernel, step
from recservice.kernels.hash_table import contains, hash_of, prefetch_probe
from recservice.kernels.memory import Bytes


class Visibility(NamedTuple):
    scope: Bytes
    user: int  # A hash.
    home: int  # The user's partition.
    is_erased: bool
    excludes_some: bool


@kernel
def visibility_of(scope: Bytes, user: int, home: int) -> Visibility:
    layout, excludes_some = scope_at(scope, 0), False
    for number in range(live_count(layout.excluding)):
        user_follows = user_follows_of(live_at(layout.excluding, number), home, user)
        excludes_some |= has_changes(user_follows) or contains(user_follows.built.users, user)
    return Visibility(scope, user, home, contains(layout.erased_users, user), excludes_some)


@step
def own_user_follows(visibility: Visibility) -> UserFollows:
    """In the query's context. Each of these accounts has yet to pass `may_see_account`."""
    return user_follows_of(scope_at(visibility.scope, 0).context, visibility.home, visibility.user)


@step
def prefetch_account(visibility: Visibility, account: int) -> None:
    prefetch_probe(scope_at(visibility.scope, 0).erased_users, account)


@step
def is_erased_user(scope: Bytes, user: int) -> bool:
    return contains(scope_at(scope, 0).erased_users, user)


@step
def is_erased_item(scope: Bytes, item: int) -> bool:
    return contains(scope_at(scope, 0).erased_items, hash_of(item))


@kernel
def may_see_account(visibility: Visibility, account: int) -> bool:
    """Whether the events of the account with this hash may count for the user, and be named."""
    scope, user, home, is_erased, excludes_some = visibility
    if is_erased or account == user or is_erased_user(scope, account):
        return False
    excluding = scope_at(scope, 0).excluding
    for number in range(live_count(excluding) * excludes_some):
        if has_edge(live_at(excluding, number), home, user, account):
            return False
    return True


@kernel
def may_offer(visibility: Visibility, item: int) -> bool:
    """Whether the item with this key may be put before the user unasked."""
    accounts = scope_at(visibility.scope, 0).accounts
    if not accounts.partitions.size:
        return not visibility.is_erased and not is_erased_item(visibility.scope, item)
    account = hash_of(item)
    return may_see_account(visibility, account) and not has_edge(
        accounts, visibility.home, visibility.user, account
    )
