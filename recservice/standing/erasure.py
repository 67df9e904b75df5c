"""Removing users and items from candidates that were made before those were erased."""

from collections.abc import Sequence
from itertools import compress, islice

from recservice.graphs.network.erased import Erased
from recservice.kernels.texts import Texts, texts_from_list
from recservice.v1.standing_pb2 import Candidate


def strip_erased(candidates: Sequence[Candidate], erased: Erased, of_accounts: bool) -> list[int]:
    """Remove erased influencers in place, and return the indexes of the candidates to keep.

    A candidate is dropped if its user or its item is erased, or if all influencers that it names
    are. `of_accounts` says that the items are accounts.
    """
    if not any(erased):
        return list(range(len(candidates)))
    is_gone = erased.users.has(_texts([each.user for each in candidates]))
    is_gone |= erased.among_items(of_accounts).has(_texts([each.item for each in candidates]))
    named = [proof.user for candidate in candidates for proof in candidate.influencers]
    erased_flags = iter(erased.users.has(_texts(named)).tolist())
    for candidate in candidates:
        remove_influencers(candidate, list(islice(erased_flags, len(candidate.influencers))))
    return [i for i, each in enumerate(candidates) if each.influencers and not is_gone[i]]


def remove_influencers(candidate: Candidate, is_removed: Sequence[bool]) -> None:
    """`is_removed` has a flag for each influencer that the candidate names."""
    for index in reversed(list(compress(range(len(is_removed)), is_removed))):
        del candidate.influencers[index]
        candidate.count = max(candidate.count - 1, 0)


def _texts(ids: Sequence[str]) -> Texts:
    return texts_from_list([id_.encode() for id_ in ids])
