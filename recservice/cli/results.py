"""The results of queries, and their reasons, as people read them."""

from collections.abc import Sequence

from recservice.cli import output
from recservice.quoting import printable
from recservice.v1 import catalog_pb2
from recservice.v1.accounts_pb2 import Account
from recservice.v1.answers_pb2 import Blended, CommunityWeight
from recservice.v1.communities_pb2 import Leader
from recservice.v1.queries_pb2 import ItemProof, Recommendation
from recservice.v1.standing_pb2 import Candidate

_WHY_NOT_VISIBLE = {
    catalog_pb2.REASON_USER_ERASED: "{user} is erased, and so sees nothing",
    catalog_pb2.REASON_USER_HIDDEN: "{user} is hidden, and so sees nothing",
    catalog_pb2.REASON_ERASED: "it is erased",
    catalog_pb2.REASON_HIDDEN: "its record says that it is hidden",
    catalog_pb2.REASON_NO_RECORD: "it has no record, and such items are hidden",
    catalog_pb2.REASON_AUTHOR_ERASED: "its author is erased",
    catalog_pb2.REASON_AUTHOR_HIDDEN: "its author is hidden",
    catalog_pb2.REASON_EXCLUDED_BY_USER: "{user} excludes {other}, in the context {context}",
    catalog_pb2.REASON_EXCLUDES_USER: "{other} excludes {user}, in the context {context}",
    catalog_pb2.REASON_FOLLOWERS_ONLY: "it is for its author's followers, and {user} is not one",
}


def print_recommendations(results: Sequence[Recommendation]) -> None:
    rows = [
        [
            result.item,
            result.author,
            output.when(result.time) if result.HasField("time") else "",
            f"{result.score:.4g}",
            _item_reason(result),
        ]
        for result in results
    ]
    _print_known(["ITEM", "AUTHOR", "WHEN", "SCORE", "BECAUSE"], rows)


def print_proofs(results: Sequence[ItemProof]) -> None:
    rows = [[each.item, each.author, str(each.count), _item_reason(each)] for each in results]
    _print_known(["ITEM", "AUTHOR", "COUNT", "WHO"], rows)


def print_followers(results: Sequence[ItemProof]) -> None:
    """Prints the social proof of accounts."""
    rows = ([each.item, each.count, _named("followed by", each)] for each in results)
    output.print_table(["ACCOUNT", "COUNT", "WHO"], rows)


def print_leaders(kind: str, leaders: Sequence[Leader]) -> None:
    rows = [[each.id, each.author, f"{each.weight:.4g}"] for each in leaders]
    _print_known([kind, "AUTHOR", "WEIGHT"], rows)


def _print_known(header: list[str], rows: list[list[str]]) -> None:
    """Prints a table, with the columns of authors and of times only if some row fills them."""
    shown = [
        at
        for at, name in enumerate(header)
        if name not in ("AUTHOR", "WHEN") or any(row[at] for row in rows)
    ]
    output.print_table([header[at] for at in shown], ([row[at] for at in shown] for row in rows))


def _item_reason(result: ItemProof | Recommendation | Candidate) -> str:
    if isinstance(result, Recommendation) and result.popular:
        return f"popular, with {output.count(result.count, 'user')}"
    named = ", ".join(f"{p.user} ({p.action}, {output.when(p.time)})" for p in result.influencers)
    others = result.count - len(result.influencers)
    named = f"{named} and {others} more" if named and others else named
    if isinstance(result, Recommendation) and result.communities:
        return "; ".join(filter(None, [_communities(result.communities), named]))
    return named


def print_accounts(results: Sequence[Account], relation: str) -> None:
    """`relation` introduces the names in each reason, such as "followed by". It may be empty."""
    rows = (
        [result.user, f"{result.score:.4g}", _account_reason(result, relation)]
        for result in results
    )
    output.print_table(["ACCOUNT", "SCORE", "BECAUSE" * bool(relation)], rows)


def _account_reason(account: Account, relation: str) -> str:
    if account.popular:
        return f"popular, with {output.count(account.count, 'follower')}"
    if account.communities:
        return _communities(account.communities)
    return _named(relation, account)


def _named(relation: str, account: Account | ItemProof) -> str:
    names = [proof.user for proof in account.influencers]
    if names and account.count > len(names):
        names.append(f"{account.count - len(names)} more")
    listed = " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
    return f"{relation} {listed}" if names else ""


def print_visibility(results: Sequence[catalog_pb2.VisibilityResult], user: str | None) -> None:
    rows = (
        [
            each.item or each.account,
            each.WhichOneof("subject"),
            "yes" if each.visible else "no",
            "" if each.visible else _why_not_visible(each, user),
        ]
        for each in results
    )
    output.print_table(["ID", "KIND", "VISIBLE", "BECAUSE"], rows)


def _why_not_visible(result: catalog_pb2.VisibilityResult, user: str | None) -> str:
    # A newer server may give a reason that this release does not know.
    words = _WHY_NOT_VISIBLE.get(result.reason, f"of reason number {result.reason}")
    other = result.account or "its author"
    return words.format(user=user or "an anonymous user", other=other, context=result.context)


def describe(candidate: Candidate) -> str:
    return printable(f"Tell {candidate.user} of {candidate.item}: {_item_reason(candidate)}")


def _communities(shares: Sequence[CommunityWeight]) -> str:
    listed = ", ".join(f"{each.community} ({each.weight:.0%})" for each in shares)
    return f"{'community' if len(shares) == 1 else 'communities'} {listed}"


def print_blended(blended: Blended) -> None:
    if blended.blend:
        print(f"By the blend {blended.blend}.", *map(printable, blended.failures), sep="\n")
