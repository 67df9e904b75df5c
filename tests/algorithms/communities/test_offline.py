"""Stage 1, against dense matrices and planted communities."""

import random

import numpy as np
import pytest

from recservice.algorithms.communities.discovery import DiscoverySettings, discover
from recservice.algorithms.communities.follows import most_followed
from recservice.algorithms.communities.profiles import INFLUENCE_TRUNCATION, INTEREST_TRUNCATION
from recservice.algorithms.communities.quality import quality_of
from recservice.algorithms.communities.similarity import (
    AccountSimilarity,
    SimilaritySettings,
    undirected,
)
from recservice.errors import InvalidInputError
from recservice.kernels.inverted_index import InvertedIndex
from recservice.kernels.sparse import Truncation, product
from recservice.kernels.vectors import Vectors
from recservice.offline.derive.community_job import CommunityJob, derive_communities
from recservice.offline.derive.component import DeriveOptions
from recservice.offline.derive.runners import on_threads
from tests.matrices import clubs, dense, from_dense, hashes, truncated
from tests.support import build, context_of


def random_follows(seed):
    rng = random.Random(seed)
    ids = [str(n) if n % 2 else f"é{n}" for n in range(rng.randint(8, 60))]
    pairs = {tuple(rng.sample(ids, 2)) for _ in range(len(ids) * rng.randint(2, 9))}
    follows = [(*pair, rng.choice([0, 1, 1, 2.5])) for pair in sorted(pairs)]
    weights = np.full((len(ids), len(ids)), np.nan)
    for user, account, weight in follows:
        weights[ids.index(user), ids.index(account)] = weight
    return ids, follows, weights


def derived(folder, cores=2, **job):
    options = DeriveOptions(str(folder), "follows", "default")
    return derive_communities(CommunityJob(**job), options, on_threads(cores), cores)


def groups(memberships):
    return {frozenset(np.flatnonzero(column)) for column in memberships.T if column.any()}


@pytest.mark.parametrize("seed", range(20))
def test_a_truncated_product_is_the_dense_one(seed):
    rng = np.random.default_rng(seed)
    left, right = (rng.integers(-6, 5, shape).clip(0) for shape in ((30, 12), (12, 40)))
    rule = Truncation(int(rng.integers(1, 50)), float(rng.choice([0, 0.5, 1])))
    found = product(from_dense(left), from_dense(right), 40, rule)
    assert np.array_equal(dense(found, 40), truncated(left @ right, rule))


@pytest.mark.parametrize("seed", range(20))
def test_leaders_are_a_head_of_the_true_order_whatever_changes(seed):
    rng, values = np.random.default_rng(seed), np.zeros((40, 3))
    leaders = InvertedIndex.of(Vectors.concatenate([]), 3, 8)
    for _ in range(30):
        changed = rng.choice(40, rng.integers(1, 12), replace=False)
        values[changed] = rng.integers(-2, 9, (len(changed), 3)).clip(0)
        vectors = Vectors.of(changed, from_dense(values[changed]))
        leaders = leaders.without(changed).with_vectors(vectors, 8)
        for column in range(3):
            order = np.argsort(-values[:, column], kind="stable")[: (values[:, column] > 0).sum()]
            head = leaders.head(column, 99)["hash"].tolist()
            assert head == order[: len(head) if leaders.are_truncated[column] else None].tolist()
            assert len(head) <= 8
    assert leaders.are_truncated.all()


@pytest.mark.parametrize("seed", range(20))
def test_the_similarity_graph_has_the_cosines(seed):
    ids, follows, weights = random_follows(seed)
    similarity = SimilaritySettings(
        0.21, neighbours=[99, 3][seed % 2], max_follows=[99, 99, 6][seed % 3]
    )
    context, edges = context_of(follows, 3), ~np.isnan(weights) * 1.0
    accounts = most_followed(context, similarity.max_follows)
    places = {hashed: place for place, hashed in enumerate(hashes(ids))}
    edges = edges[edges.sum(axis=1) <= similarity.max_follows][
        :, [places[h] for h in accounts.hashes]
    ]
    assert accounts.followers.tolist() == sorted(edges.sum(axis=0), reverse=True)
    cosines = edges.T @ edges / np.sqrt(np.outer(accounts.followers, accounts.followers))
    cosines[(cosines < 0.21) | np.eye(len(cosines), dtype=bool)] = 0
    rows = np.arange(len(cosines))
    part = AccountSimilarity(context, accounts, similarity).neighbours_of(rows)
    own, best = dense(part, len(rows)), truncated(cosines, Truncation(similarity.neighbours, 0))
    assert np.sort(own) == pytest.approx(np.sort(best))
    both = dense(undirected([(rows, part)], len(rows)), len(rows))
    assert both == pytest.approx(cosines * (own + own.T > 0))


def test_a_sample_of_followers_keeps_within_the_stated_error():
    edges = np.random.default_rng(0).random((4000, 12)) < np.linspace(0.3, 0.9, 12)
    context = context_of([(f"u{u}", str(a)) for u, a in zip(*edges.nonzero(), strict=True)])
    exact, sampled = (
        dense(
            AccountSimilarity(context, most_followed(context), like).neighbours_of(np.arange(12)),
            12,
        )
        for like in (SimilaritySettings(), SimilaritySettings(max_followers=200))
    )
    assert 0.001 < np.sqrt(np.mean((exact - sampled) ** 2)) < 1 / np.sqrt(200)


def planted(count, seed):
    """Section A.1's graphs: 100 vertices, with most edges inside a community."""
    truth = np.arange(100) % count == np.arange(count)[:, None]
    chances = np.where(truth.T @ truth, 0.9, 0.01)
    edges = np.triu(np.random.default_rng(seed).random((100, 100)) < chances, 1)
    return from_dense(edges + edges.T), truth.T


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("count", [2, 4, 8])
def test_planted_communities_are_recovered_exactly_in_five_epochs(count, seed):
    graph, truth = planted(count, seed)
    found = discover(graph, DiscoverySettings(count, memberships=1, epochs=5, seed=seed))
    assert groups(dense(found, count)) == groups(truth)


def test_a_vertex_in_two_cliques_gets_both():
    truth = np.column_stack([np.arange(41) <= 20, np.arange(41) >= 20])
    graph = from_dense((truth @ truth.T) & ~np.eye(41, dtype=bool))
    assert groups(dense(discover(graph, DiscoverySettings(2, alpha=1)), 2)) == groups(truth)


def test_quality_counts_pairs():
    graph, _ = planted(4, 0)
    memberships = np.random.default_rng(0).random((100, 6)) < 0.2
    predicted, edges = (memberships @ memberships.T) & ~np.eye(100, dtype=bool), dense(graph, 100)
    precision, recall = edges[predicted].mean(), edges[predicted].sum() / edges.sum()
    expected = precision, recall, 2 / (1 / precision + 1 / recall)
    assert quality_of(graph, from_dense(memberships), 6) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(6))
def test_interests_and_influence_are_the_papers_products(seed, tmp_path):
    ids, follows, weights = random_follows(seed)
    build(tmp_path, follows, partitions=3)
    model = derived(tmp_path, communities=5, discovery=DiscoverySettings(0, alpha=1))[1].model
    members, interests, influences = (
        dense(index.get(hashes(ids)).matrix, 5)
        for index in (model.members, model.interests, model.influences)
    )
    expected = truncated(np.nan_to_num(weights) @ members, INTEREST_TRUNCATION)
    lengths = np.linalg.norm(expected, axis=1, keepdims=True)
    assert interests == pytest.approx(expected / np.maximum(lengths, 1e-9), rel=1e-5)
    assert influences == pytest.approx(
        truncated(~np.isnan(weights.T) @ interests, INFLUENCE_TRUNCATION), 1e-5
    )
    assert interests.any()


def test_the_model_depends_on_the_seed_and_not_on_the_cores(tmp_path):
    build(tmp_path, random_follows(1)[1], partitions=3)
    one, two, other = (
        derived(tmp_path, cores, afresh=True, discovery=DiscoverySettings(0, seed=seed))[
            0
        ].component
        for cores, seed in ((1, 0), (2, 0), (2, 1))
    )
    assert one.checksums == two.checksums != other.checksums


def test_communities_keep_their_numbers_from_one_version_to_the_next(tmp_path):
    stars = hashes(f"star-{club}-0" for club in range(6))

    def numbers(seed, **job):
        build(tmp_path, clubs(6, seed), partitions=2)
        found = derived(tmp_path, communities=6, discovery=DiscoverySettings(0, seed=seed), **job)[
            1
        ]
        return found.model.members.get(stars).matrix.columns.tolist()

    first = numbers(0)
    assert sorted(first) == list(range(6))
    assert numbers(1) == first != numbers(2, afresh=True)


def test_a_threshold_of_zero_adds_no_pair_and_a_model_outlasts_the_partitions(tmp_path):
    build(tmp_path, clubs(2), partitions=2)
    assert derived(tmp_path, similarity=SimilaritySettings(threshold=0))[1].edges == 2 * 8 * 7 // 2
    manifest = build(tmp_path, clubs(2), partitions=3).manifest
    assert sorted(each.kind for each in manifest.components) == ["communities", "context"]


def test_a_graph_without_shared_followers_says_so(tmp_path):
    build(tmp_path, [("a", "b"), ("c", "d")])
    with pytest.raises(InvalidInputError, match="has no communities"):
        derived(tmp_path)
