"""Reading a built snapshot back."""

from recservice.graphs.snapshot.context import influencers_of
from recservice.kernels.ids import keys_of
from tests.support import texts


def key(id_):
    return keys_of(texts([id_]))[0]


def influencers(store, user, context="follows"):
    built = store.open(store.versions()[0]).contexts[context]
    found = built.partitions[built.partition_of_user(user.encode())]
    return list(zip(*influencers_of(found.layout, key(user), 10**9), strict=True))
