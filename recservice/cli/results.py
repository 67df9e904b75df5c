"""The results of queries, and their reasons, as people read them."""

from collections.abc import Sequence

from recservice.cli import output
from recservice.quoting import printable
from recservice.v1.accounts_pb2 import Account
from recservice.v1.answers_pb2 import Blended, CommunityWeight
from recservice.v1.queries_pb2 import ItemProof, Recommendation
from recservice.v1.standing_pb2 import Candidate


def print_recommendations(results: Sequence[Recommendation]) -> None:
    rows = ([result.item, f"{result.score:.4g}", _item_reason(result)] for result in results)
    output.print_table(["ITEM", "SCORE", "BECAUSE"], rows)


def print_proofs(results: Sequence[ItemProof]) -> None:
    rows = ([result.item, result.count, _item_reason(result)] for result in results)
    output.print_table(["ITEM", "COUNT", "WHO"], rows)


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
    if account.communities:
        return _communities(account.communities)
    names = [proof.user for proof in account.influencers]
    if names and account.count > len(names):
        names.append(f"{account.count - len(names)} more")
    listed = " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
    return f"{relation} {listed}" if names else ""


def describe(candidate: Candidate) -> str:
    return printable(f"Tell {candidate.user} of {candidate.item}: {_item_reason(candidate)}")


def _communities(shares: Sequence[CommunityWeight]) -> str:
    listed = ", ".join(f"{each.community} ({each.weight:.0%})" for each in shares)
    return f"{'community' if len(shares) == 1 else 'communities'} {listed}"


def print_blended(blended: Blended) -> None:
    if blended.blend:
        print(f"By the blend {blended.blend}.", *map(printable, blended.failures), sep="\n")
