"""The documented answers, worked out the slow and obvious way."""

from collections import Counter, defaultdict
from typing import NamedTuple

from recservice.v1.queries_pb2 import ORDER_NEWEST
from recservice.v1.standing_pb2 import WHO_ANYONE, WHO_INFLUENCER, WHO_USER


class Happened(NamedTuple):
    user: str
    item: str
    action: str = "engage"
    time_ms: int = 0
    retract: bool = False


def id_order(text):
    is_number = text.isascii() and text.isdigit() and str(int(text)) == text and int(text) < 2**63
    return (0, int(text), b"") if is_number else (1, 0, text.encode())


def live_events(events):
    retracted = defaultdict(lambda: float("-inf"))
    for event in events:
        if event.retract:
            retracted[event[:3]] = max(retracted[event[:3]], event.time_ms)
    return {event for event in events if not event.retract and event.time_ms > retracted[event[:3]]}


class Changed(NamedTuple):
    user: str
    influencer: str
    weight: float = 1.0
    time_ms: int = 0
    retract: bool = False


def ties(built, changes=(), as_of_ms=0):
    """For each user, their influencers' weights. `built` are (user, influencer, weight)."""
    weights = defaultdict(dict)
    for user, influencer, weight in built:
        weights[user][influencer] = max(weight, weights[user].get(influencer, 0))
    for change in sorted(changes, key=lambda c: (c.time_ms, c.retract, c.weight)):
        if change.time_ms >= as_of_ms:
            weights[change.user][change.influencer] = change.weight
            if change.retract:
                del weights[change.user][change.influencer]
    for user, influencers in weights.items():
        influencers.pop(user, None)
    return weights


class Item(NamedTuple):
    id: str
    author: str = ""
    created_ms: int | None = None
    tags: tuple = ()
    for_followers: bool = False
    hidden: bool = False
    time_ms: int = 0


class Account(NamedTuple):
    id: str
    hidden: bool = False
    unlisted: bool = False
    time_ms: int = 0


def winners(records):
    """Each id's record. Records that tie on all of this must not differ in anything else."""

    def precedence(record):
        is_restricted = record.unlisted if isinstance(record, Account) else record.for_followers
        return record.time_ms, record.hidden, is_restricted

    return {record.id: record for record in sorted(records, key=precedence)}


def reversed_ties(context):
    """To apply a context both ways, pass this to Rules beside it."""
    return ties((other, user, 1) for user, others in context.items() for other in others)


class Rules:
    """Who counts for whom. Contexts are as `ties` gives them; `accounts` is that of the items.

    `records` are Items and Accounts, in any order. `follows` decides who is in an audience.
    """

    def __init__(
        self,
        context,
        excluding=(),
        users=(),
        items=(),
        accounts=None,
        *,
        records=(),
        hides_unknown=False,
        follows=None,
    ):
        self.context, self.excluding, self.accounts = context, excluding, accounts
        self.follows, self.hides_unknown = context if follows is None else follows, hides_unknown
        self.items = winners(r for r in records if isinstance(r, Item) and accounts is None)
        states = winners(r for r in records if isinstance(r, Account)).values()
        self.unlisted = {state.id for state in states if state.unlisted}
        self.erased_users = {*users, *(state.id for state in states if state.hidden)}
        self.erased_items = set(items if accounts is None else self.erased_users)

    def sees_account(self, user, account):
        is_excluded = user != account and any(account in each[user] for each in self.excluding)
        return not is_excluded and not {user, account} & self.erased_users

    def hears(self, user, account):
        return user != account and self.sees_account(user, account)

    def sees_item(self, user, item):
        if self.accounts is not None:
            return self.sees_account(user, item)
        if user in self.erased_users or item in self.erased_items:
            return False
        if (record := self.items.get(item)) is None:
            return not self.hides_unknown
        if record.hidden or (record.author and not self.sees_account(user, record.author)):
            return False
        return not record.for_followers or record.author in (user, *self.follows[user])

    def may_get(self, user, item):
        if self.accounts is not None:
            is_new = item not in self.accounts[user]
            return self.hears(user, item) and is_new and item not in self.unlisted
        return self.sees_item(user, item)

    def author(self, item):
        return self.items.get(item, Item(item)).author

    def passes(self, item, wanted, now_ms):
        """Whether the item passes a Filter, but for its cap."""
        record = self.items.get(item)
        tags = set(record.tags if record else ())
        if wanted.HasField("max_age"):
            if record is None:
                return False
            created_ms = record.time_ms if record.created_ms is None else record.created_ms
            if created_ms < now_ms - wanted.max_age.ToMilliseconds():
                return False
        has_any = not wanted.any_tags or tags & {*wanted.any_tags}
        return bool(has_any) and tags >= {*wanted.all_tags} and not tags & {*wanted.no_tags}

    def within_cap(self, results, wanted):
        """The results, which begin with their item, less those over a Filter's cap."""
        cap, counts, kept = wanted.max_per_author or len(results), Counter(), []
        for result in results:
            counts[author := self.author(result[0])] += 1
            if not author or counts[author] <= cap:
                kept.append(result)
        return kept

    def weights(self, user, given=None):
        listed = given or self.context[user]
        return {account: listed[account] for account in listed if self.hears(user, account)}


def _rules(follows):
    return follows if isinstance(follows, Rules) else Rules(ties(follows))


class Oracle:
    def __init__(self, follows, events):
        """`follows` are Rules, or just (user, influencer, weight)."""
        self.rules, self.live = _rules(follows), live_events(events)
        self.newest_ms = max((event.time_ms for event in events), default=0)

    def influencers(self, user, given=None):
        weights = self.rules.weights(user, given)
        return sorted(weights.items(), key=lambda pair: (-pair[1], id_order(pair[0])))

    def _heard(self, request, now_ms, everyone=False):
        """For each item, its influencers, strongest first, with their weight and their events."""
        has = request.HasField
        since = request.since.ToNanoseconds() / 10**6 if has("since") else float("-inf")
        until = request.until.ToNanoseconds() / 10**6 if has("until") else float("inf")
        if has("window"):
            since = now_ms - request.window.ToMilliseconds()
        cap = request.max_influencers if has("max_influencers") else None
        heard = defaultdict(dict)
        influencers = self.influencers(request.user, request.influencers)[:cap]
        if everyone:
            influencers = [
                (user, 1) for user in {e.user for e in self.live} - self.rules.erased_users
            ]
        for influencer, weight in influencers:
            for event in self.live:
                if not self.rules.sees_item(request.user, event.item):
                    continue
                wanted = not request.actions or event.action in request.actions
                if event.user == influencer and wanted and since <= event.time_ms < until:
                    heard[event.item].setdefault((influencer, weight), []).append(event)
        return heard

    def _proofs(self, request, by_influencer):
        shown = [
            (weight, min(events, key=lambda e: (-e.time_ms, id_order(e.action))))
            for (_, weight), events in by_influencer.items()
        ]
        shown.sort(key=lambda pair: (-pair[0], -pair[1].time_ms, id_order(pair[1].user)))
        limit = request.proof_limit if request.HasField("proof_limit") else 3
        return [(event.user, event.action, event.time_ms) for _, event in shown[:limit]]

    def social_proof(self, request, now_ms=0):
        heard = self._heard(request, now_ms)
        return [
            (item, len(heard[item]), self._proofs(request, heard[item])) for item in request.items
        ]

    def recommend(self, request, now_ms=0, served=(), seen=()):
        """A popular result names no one. `seen` has the user's items in the `seen_graphs`."""
        served = {*served, *(() if request.include_seen else seen)}
        limit = request.limit if request.HasField("limit") else 20
        results = self._ranked(request, now_ms, set(served))
        results = self.rules.within_cap(results, request.filter)[:limit]
        if request.fallback:
            results += self._ranked(request, now_ms, {*served, *(r[0] for r in results)}, True)
        return self.rules.within_cap(results, request.filter)[:limit]

    def _ranked(self, request, now_ms, hidden, everyone=False):
        has = request.HasField

        def worth(event):
            back_from = request.until.ToMilliseconds() if has("until") else self.newest_ms
            age = (
                (back_from - event.time_ms) / request.half_life.ToMilliseconds()
                if has("half_life")
                else 0
            )
            return request.action_weights.get(event.action, 1) * 0.5**age

        hidden |= set(request.exclude)
        if request.out_of_network:
            own, posts = (
                self.rules.weights(request.user, request.influencers),
                request.post_actions or ["post"],
            )
            hidden |= {e.item for e in self.live if e.user in own and e.action in posts}
        if not request.include_seen:
            hidden |= {event.item for event in self.live if event.user == request.user}
            hidden |= {
                i for i in self.rules.items if request.user and self.rules.author(i) == request.user
            }
        results, newest_ms = [], {}
        for item, by_influencer in self._heard(request, now_ms, everyone).items():
            is_enough = len(by_influencer) >= request.min_influencers
            is_wanted = item not in hidden and self.rules.passes(item, request.filter, now_ms)
            newest_ms[item] = max(e.time_ms for events in by_influencer.values() for e in events)
            if is_wanted and is_enough and self.rules.may_get(request.user, item):
                score = 0.0
                for (_, weight), events in by_influencer.items():
                    score += weight * max(map(worth, events))
                proofs = [] if everyone else self._proofs(request, by_influencer)
                results.append((item, len(by_influencer), proofs, score))
        if request.order == ORDER_NEWEST and not everyone:
            return sorted(results, key=lambda result: (-newest_ms[result[0]], id_order(result[0])))
        return sorted(results, key=lambda result: (-result[3], id_order(result[0])))


def plain(response):
    """A response's results in the oracle's form."""
    return [
        (
            result.item,
            result.count,
            [
                (proof.user, proof.action, proof.time.ToMilliseconds())
                for proof in result.influencers
            ],
            *([result.score] if hasattr(result, "score") else []),
        )
        for result in response.results
    ]


def plain_candidate(candidate):
    proofs = tuple((p.user, p.action, p.time.ToMilliseconds()) for p in candidate.influencers)
    return candidate.user, candidate.item, candidate.time.ToMilliseconds(), candidate.count, proofs


class StandingOracle:
    def __init__(self, query, follows):
        """`query` has its defaults filled in."""
        self.query, self.rules = query, _rules(follows)

    def _serves(self, clause, user, graph, event):
        whose = {
            WHO_USER: event.user == user,
            WHO_ANYONE: (is_heard := self.rules.hears(user, event.user)),
            WHO_INFLUENCER: is_heard and event.user in self.rules.context[user],
        }
        wanted = not clause.actions or event.action in clause.actions
        return graph == clause.graph and wanted and whose[clause.who]

    def match(self, user, item, live):
        """The candidate, if the pair matches. `live` are the item's (graph, event)."""
        query, graph = self.query, self.query.trigger.graph
        if not self.rules.may_get(user, item):
            return None
        if query.skip_seen and any(g == graph and event.user == user for g, event in live):
            return None
        window = query.window.ToMilliseconds() if query.HasField("window") else float("inf")
        triggers = [event for g, event in live if self._serves(query.trigger, user, g, event)]
        for last in sorted(triggers, key=lambda event: -event.time_ms):
            near = [event for event in triggers if 0 <= last.time_ms - event.time_ms <= window]
            others = [
                (g, e) for g, e in live if e.time_ms <= last.time_ms and (g, e) != (graph, last)
            ]
            if len({event.user for event in near}) >= query.min_influencers and all(
                any(self._serves(each, user, *other) for other in others) for each in query.require
            ):
                return user, item, last.time_ms, *self._named(user, near)
        return None

    def _named(self, user, near):
        newest = {}
        for event in sorted(near, key=lambda e: (-e.time_ms, id_order(e.action))):
            newest.setdefault(event.user, event)
        weights = self.rules.weights(user) if self.query.trigger.who == WHO_INFLUENCER else {}
        named = sorted(
            newest.values(), key=lambda e: (-weights.get(e.user, 0), -e.time_ms, id_order(e.user))
        )
        return len(named), tuple((e.user, e.action, e.time_ms) for e in named[:10])

    def matching(self, events):
        """For each pair that matches on these (graph, event), its candidate."""
        users = {*self.rules.context, *(event.user for _, event in events)}
        by_item = defaultdict(list)
        for graph in {graph for graph, _ in events}:
            for event in live_events([event for g, event in events if g == graph]):
                by_item[event.item].append((graph, event))
        found = (self.match(user, *each) for user in users for each in by_item.items())
        return {candidate[:2]: candidate for candidate in found if candidate}

    def fired(self, moments):
        """The candidates, where each moment brings some (graph, event)."""
        users = {*self.rules.context, *(event.user for moment in moments for _, event in moment)}
        so_far, matching, fired = defaultdict(lambda: defaultdict(list)), set(), []
        for moment in moments:
            for graph, event in moment:
                so_far[event.item][graph].append(event)
            for item in {event.item for _, event in moment}:
                live = [(g, e) for g, events in so_far[item].items() for e in live_events(events)]
                for user in users:
                    candidate = self.match(user, item, live)
                    if candidate and (user, item) not in matching:
                        fired.append(candidate)
                    (matching.add if candidate else matching.discard)((user, item))
        return fired
