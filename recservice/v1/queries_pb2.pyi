import datetime

from google.protobuf import duration_pb2 as _duration_pb2
from google.protobuf import timestamp_pb2 as _timestamp_pb2
from recservice.v1 import accounts_pb2 as _accounts_pb2
from recservice.v1 import answers_pb2 as _answers_pb2
from recservice.v1 import catalog_pb2 as _catalog_pb2
from recservice.v1 import communities_pb2 as _communities_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Order(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    ORDER_UNSPECIFIED: _ClassVar[Order]
    ORDER_SCORE: _ClassVar[Order]
    ORDER_NEWEST: _ClassVar[Order]
ORDER_UNSPECIFIED: Order
ORDER_SCORE: Order
ORDER_NEWEST: Order

class SocialProofRequest(_message.Message):
    __slots__ = ("user", "context", "graph", "actions", "since", "until", "window", "max_influencers", "proof_limit", "items", "influencers", "accounts")
    class InfluencersEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: float
        def __init__(self, key: _Optional[str] = ..., value: _Optional[float] = ...) -> None: ...
    USER_FIELD_NUMBER: _ClassVar[int]
    CONTEXT_FIELD_NUMBER: _ClassVar[int]
    GRAPH_FIELD_NUMBER: _ClassVar[int]
    ACTIONS_FIELD_NUMBER: _ClassVar[int]
    SINCE_FIELD_NUMBER: _ClassVar[int]
    UNTIL_FIELD_NUMBER: _ClassVar[int]
    WINDOW_FIELD_NUMBER: _ClassVar[int]
    MAX_INFLUENCERS_FIELD_NUMBER: _ClassVar[int]
    PROOF_LIMIT_FIELD_NUMBER: _ClassVar[int]
    ITEMS_FIELD_NUMBER: _ClassVar[int]
    INFLUENCERS_FIELD_NUMBER: _ClassVar[int]
    ACCOUNTS_FIELD_NUMBER: _ClassVar[int]
    user: str
    context: str
    graph: str
    actions: _containers.RepeatedScalarFieldContainer[str]
    since: _timestamp_pb2.Timestamp
    until: _timestamp_pb2.Timestamp
    window: _duration_pb2.Duration
    max_influencers: int
    proof_limit: int
    items: _containers.RepeatedScalarFieldContainer[str]
    influencers: _containers.ScalarMap[str, float]
    accounts: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, user: _Optional[str] = ..., context: _Optional[str] = ..., graph: _Optional[str] = ..., actions: _Optional[_Iterable[str]] = ..., since: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., until: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., window: _Optional[_Union[datetime.timedelta, _duration_pb2.Duration, _Mapping]] = ..., max_influencers: _Optional[int] = ..., proof_limit: _Optional[int] = ..., items: _Optional[_Iterable[str]] = ..., influencers: _Optional[_Mapping[str, float]] = ..., accounts: _Optional[_Iterable[str]] = ...) -> None: ...

class SocialProofResponse(_message.Message):
    __slots__ = ("results", "basis")
    RESULTS_FIELD_NUMBER: _ClassVar[int]
    BASIS_FIELD_NUMBER: _ClassVar[int]
    results: _containers.RepeatedCompositeFieldContainer[ItemProof]
    basis: _answers_pb2.Basis
    def __init__(self, results: _Optional[_Iterable[_Union[ItemProof, _Mapping]]] = ..., basis: _Optional[_Union[_answers_pb2.Basis, _Mapping]] = ...) -> None: ...

class ItemProof(_message.Message):
    __slots__ = ("item", "count", "influencers", "author")
    ITEM_FIELD_NUMBER: _ClassVar[int]
    COUNT_FIELD_NUMBER: _ClassVar[int]
    INFLUENCERS_FIELD_NUMBER: _ClassVar[int]
    AUTHOR_FIELD_NUMBER: _ClassVar[int]
    item: str
    count: int
    influencers: _containers.RepeatedCompositeFieldContainer[_answers_pb2.Proof]
    author: str
    def __init__(self, item: _Optional[str] = ..., count: _Optional[int] = ..., influencers: _Optional[_Iterable[_Union[_answers_pb2.Proof, _Mapping]]] = ..., author: _Optional[str] = ...) -> None: ...

class RecommendRequest(_message.Message):
    __slots__ = ("user", "context", "graph", "actions", "since", "until", "window", "max_influencers", "proof_limit", "limit", "min_influencers", "action_weights", "half_life", "exclude", "include_seen", "influencers", "fallback", "cursor", "out_of_network", "post_actions", "algorithm", "seed", "salsa", "model", "measure", "blend", "filter", "order", "seen_graphs")
    class ActionWeightsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: float
        def __init__(self, key: _Optional[str] = ..., value: _Optional[float] = ...) -> None: ...
    class InfluencersEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: float
        def __init__(self, key: _Optional[str] = ..., value: _Optional[float] = ...) -> None: ...
    USER_FIELD_NUMBER: _ClassVar[int]
    CONTEXT_FIELD_NUMBER: _ClassVar[int]
    GRAPH_FIELD_NUMBER: _ClassVar[int]
    ACTIONS_FIELD_NUMBER: _ClassVar[int]
    SINCE_FIELD_NUMBER: _ClassVar[int]
    UNTIL_FIELD_NUMBER: _ClassVar[int]
    WINDOW_FIELD_NUMBER: _ClassVar[int]
    MAX_INFLUENCERS_FIELD_NUMBER: _ClassVar[int]
    PROOF_LIMIT_FIELD_NUMBER: _ClassVar[int]
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    MIN_INFLUENCERS_FIELD_NUMBER: _ClassVar[int]
    ACTION_WEIGHTS_FIELD_NUMBER: _ClassVar[int]
    HALF_LIFE_FIELD_NUMBER: _ClassVar[int]
    EXCLUDE_FIELD_NUMBER: _ClassVar[int]
    INCLUDE_SEEN_FIELD_NUMBER: _ClassVar[int]
    INFLUENCERS_FIELD_NUMBER: _ClassVar[int]
    FALLBACK_FIELD_NUMBER: _ClassVar[int]
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    OUT_OF_NETWORK_FIELD_NUMBER: _ClassVar[int]
    POST_ACTIONS_FIELD_NUMBER: _ClassVar[int]
    ALGORITHM_FIELD_NUMBER: _ClassVar[int]
    SEED_FIELD_NUMBER: _ClassVar[int]
    SALSA_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    MEASURE_FIELD_NUMBER: _ClassVar[int]
    BLEND_FIELD_NUMBER: _ClassVar[int]
    FILTER_FIELD_NUMBER: _ClassVar[int]
    ORDER_FIELD_NUMBER: _ClassVar[int]
    SEEN_GRAPHS_FIELD_NUMBER: _ClassVar[int]
    user: str
    context: str
    graph: str
    actions: _containers.RepeatedScalarFieldContainer[str]
    since: _timestamp_pb2.Timestamp
    until: _timestamp_pb2.Timestamp
    window: _duration_pb2.Duration
    max_influencers: int
    proof_limit: int
    limit: int
    min_influencers: int
    action_weights: _containers.ScalarMap[str, float]
    half_life: _duration_pb2.Duration
    exclude: _containers.RepeatedScalarFieldContainer[str]
    include_seen: bool
    influencers: _containers.ScalarMap[str, float]
    fallback: bool
    cursor: str
    out_of_network: bool
    post_actions: _containers.RepeatedScalarFieldContainer[str]
    algorithm: _answers_pb2.Algorithm
    seed: int
    salsa: Salsa
    model: str
    measure: _answers_pb2.Measure
    blend: str
    filter: _catalog_pb2.Filter
    order: Order
    seen_graphs: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, user: _Optional[str] = ..., context: _Optional[str] = ..., graph: _Optional[str] = ..., actions: _Optional[_Iterable[str]] = ..., since: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., until: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., window: _Optional[_Union[datetime.timedelta, _duration_pb2.Duration, _Mapping]] = ..., max_influencers: _Optional[int] = ..., proof_limit: _Optional[int] = ..., limit: _Optional[int] = ..., min_influencers: _Optional[int] = ..., action_weights: _Optional[_Mapping[str, float]] = ..., half_life: _Optional[_Union[datetime.timedelta, _duration_pb2.Duration, _Mapping]] = ..., exclude: _Optional[_Iterable[str]] = ..., include_seen: _Optional[bool] = ..., influencers: _Optional[_Mapping[str, float]] = ..., fallback: _Optional[bool] = ..., cursor: _Optional[str] = ..., out_of_network: _Optional[bool] = ..., post_actions: _Optional[_Iterable[str]] = ..., algorithm: _Optional[_Union[_answers_pb2.Algorithm, str]] = ..., seed: _Optional[int] = ..., salsa: _Optional[_Union[Salsa, _Mapping]] = ..., model: _Optional[str] = ..., measure: _Optional[_Union[_answers_pb2.Measure, str]] = ..., blend: _Optional[str] = ..., filter: _Optional[_Union[_catalog_pb2.Filter, _Mapping]] = ..., order: _Optional[_Union[Order, str]] = ..., seen_graphs: _Optional[_Iterable[str]] = ...) -> None: ...

class Salsa(_message.Message):
    __slots__ = ("walks", "length", "reset_probability", "context_share", "settled_overlap")
    WALKS_FIELD_NUMBER: _ClassVar[int]
    LENGTH_FIELD_NUMBER: _ClassVar[int]
    RESET_PROBABILITY_FIELD_NUMBER: _ClassVar[int]
    CONTEXT_SHARE_FIELD_NUMBER: _ClassVar[int]
    SETTLED_OVERLAP_FIELD_NUMBER: _ClassVar[int]
    walks: int
    length: int
    reset_probability: float
    context_share: float
    settled_overlap: float
    def __init__(self, walks: _Optional[int] = ..., length: _Optional[int] = ..., reset_probability: _Optional[float] = ..., context_share: _Optional[float] = ..., settled_overlap: _Optional[float] = ...) -> None: ...

class RecommendResponse(_message.Message):
    __slots__ = ("results", "basis", "next_cursor", "truncated", "popular_as_of", "walks", "blended")
    RESULTS_FIELD_NUMBER: _ClassVar[int]
    BASIS_FIELD_NUMBER: _ClassVar[int]
    NEXT_CURSOR_FIELD_NUMBER: _ClassVar[int]
    TRUNCATED_FIELD_NUMBER: _ClassVar[int]
    POPULAR_AS_OF_FIELD_NUMBER: _ClassVar[int]
    WALKS_FIELD_NUMBER: _ClassVar[int]
    BLENDED_FIELD_NUMBER: _ClassVar[int]
    results: _containers.RepeatedCompositeFieldContainer[Recommendation]
    basis: _answers_pb2.Basis
    next_cursor: str
    truncated: bool
    popular_as_of: _timestamp_pb2.Timestamp
    walks: int
    blended: _answers_pb2.Blended
    def __init__(self, results: _Optional[_Iterable[_Union[Recommendation, _Mapping]]] = ..., basis: _Optional[_Union[_answers_pb2.Basis, _Mapping]] = ..., next_cursor: _Optional[str] = ..., truncated: _Optional[bool] = ..., popular_as_of: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., walks: _Optional[int] = ..., blended: _Optional[_Union[_answers_pb2.Blended, _Mapping]] = ...) -> None: ...

class Recommendation(_message.Message):
    __slots__ = ("item", "count", "influencers", "score", "popular", "communities", "variant", "author", "time")
    ITEM_FIELD_NUMBER: _ClassVar[int]
    COUNT_FIELD_NUMBER: _ClassVar[int]
    INFLUENCERS_FIELD_NUMBER: _ClassVar[int]
    SCORE_FIELD_NUMBER: _ClassVar[int]
    POPULAR_FIELD_NUMBER: _ClassVar[int]
    COMMUNITIES_FIELD_NUMBER: _ClassVar[int]
    VARIANT_FIELD_NUMBER: _ClassVar[int]
    AUTHOR_FIELD_NUMBER: _ClassVar[int]
    TIME_FIELD_NUMBER: _ClassVar[int]
    item: str
    count: int
    influencers: _containers.RepeatedCompositeFieldContainer[_answers_pb2.Proof]
    score: float
    popular: bool
    communities: _containers.RepeatedCompositeFieldContainer[_answers_pb2.CommunityWeight]
    variant: str
    author: str
    time: _timestamp_pb2.Timestamp
    def __init__(self, item: _Optional[str] = ..., count: _Optional[int] = ..., influencers: _Optional[_Iterable[_Union[_answers_pb2.Proof, _Mapping]]] = ..., score: _Optional[float] = ..., popular: _Optional[bool] = ..., communities: _Optional[_Iterable[_Union[_answers_pb2.CommunityWeight, _Mapping]]] = ..., variant: _Optional[str] = ..., author: _Optional[str] = ..., time: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ...) -> None: ...

class SimilarItemsRequest(_message.Message):
    __slots__ = ("user", "item", "graph", "actions", "since", "until", "window", "max_users", "proof_limit", "limit", "min_users", "measure", "seed", "exclude", "include_seen", "cursor", "algorithm", "model", "account", "item_graph", "filter")
    USER_FIELD_NUMBER: _ClassVar[int]
    ITEM_FIELD_NUMBER: _ClassVar[int]
    GRAPH_FIELD_NUMBER: _ClassVar[int]
    ACTIONS_FIELD_NUMBER: _ClassVar[int]
    SINCE_FIELD_NUMBER: _ClassVar[int]
    UNTIL_FIELD_NUMBER: _ClassVar[int]
    WINDOW_FIELD_NUMBER: _ClassVar[int]
    MAX_USERS_FIELD_NUMBER: _ClassVar[int]
    PROOF_LIMIT_FIELD_NUMBER: _ClassVar[int]
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    MIN_USERS_FIELD_NUMBER: _ClassVar[int]
    MEASURE_FIELD_NUMBER: _ClassVar[int]
    SEED_FIELD_NUMBER: _ClassVar[int]
    EXCLUDE_FIELD_NUMBER: _ClassVar[int]
    INCLUDE_SEEN_FIELD_NUMBER: _ClassVar[int]
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    ALGORITHM_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    ACCOUNT_FIELD_NUMBER: _ClassVar[int]
    ITEM_GRAPH_FIELD_NUMBER: _ClassVar[int]
    FILTER_FIELD_NUMBER: _ClassVar[int]
    user: str
    item: str
    graph: str
    actions: _containers.RepeatedScalarFieldContainer[str]
    since: _timestamp_pb2.Timestamp
    until: _timestamp_pb2.Timestamp
    window: _duration_pb2.Duration
    max_users: int
    proof_limit: int
    limit: int
    min_users: int
    measure: _answers_pb2.Measure
    seed: int
    exclude: _containers.RepeatedScalarFieldContainer[str]
    include_seen: bool
    cursor: str
    algorithm: _answers_pb2.Algorithm
    model: str
    account: str
    item_graph: str
    filter: _catalog_pb2.Filter
    def __init__(self, user: _Optional[str] = ..., item: _Optional[str] = ..., graph: _Optional[str] = ..., actions: _Optional[_Iterable[str]] = ..., since: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., until: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., window: _Optional[_Union[datetime.timedelta, _duration_pb2.Duration, _Mapping]] = ..., max_users: _Optional[int] = ..., proof_limit: _Optional[int] = ..., limit: _Optional[int] = ..., min_users: _Optional[int] = ..., measure: _Optional[_Union[_answers_pb2.Measure, str]] = ..., seed: _Optional[int] = ..., exclude: _Optional[_Iterable[str]] = ..., include_seen: _Optional[bool] = ..., cursor: _Optional[str] = ..., algorithm: _Optional[_Union[_answers_pb2.Algorithm, str]] = ..., model: _Optional[str] = ..., account: _Optional[str] = ..., item_graph: _Optional[str] = ..., filter: _Optional[_Union[_catalog_pb2.Filter, _Mapping]] = ...) -> None: ...

class SimilarItemsResponse(_message.Message):
    __slots__ = ("results", "basis", "next_cursor", "truncated")
    RESULTS_FIELD_NUMBER: _ClassVar[int]
    BASIS_FIELD_NUMBER: _ClassVar[int]
    NEXT_CURSOR_FIELD_NUMBER: _ClassVar[int]
    TRUNCATED_FIELD_NUMBER: _ClassVar[int]
    results: _containers.RepeatedCompositeFieldContainer[Recommendation]
    basis: _answers_pb2.Basis
    next_cursor: str
    truncated: bool
    def __init__(self, results: _Optional[_Iterable[_Union[Recommendation, _Mapping]]] = ..., basis: _Optional[_Union[_answers_pb2.Basis, _Mapping]] = ..., next_cursor: _Optional[str] = ..., truncated: _Optional[bool] = ...) -> None: ...

class BatchRequest(_message.Message):
    __slots__ = ("queries",)
    QUERIES_FIELD_NUMBER: _ClassVar[int]
    queries: _containers.RepeatedCompositeFieldContainer[Query]
    def __init__(self, queries: _Optional[_Iterable[_Union[Query, _Mapping]]] = ...) -> None: ...

class Query(_message.Message):
    __slots__ = ("social_proof", "recommend", "circle_of_trust", "who_to_follow", "similar_users", "similar_items", "affinity", "community_vector", "describe_community", "check_visibility")
    SOCIAL_PROOF_FIELD_NUMBER: _ClassVar[int]
    RECOMMEND_FIELD_NUMBER: _ClassVar[int]
    CIRCLE_OF_TRUST_FIELD_NUMBER: _ClassVar[int]
    WHO_TO_FOLLOW_FIELD_NUMBER: _ClassVar[int]
    SIMILAR_USERS_FIELD_NUMBER: _ClassVar[int]
    SIMILAR_ITEMS_FIELD_NUMBER: _ClassVar[int]
    AFFINITY_FIELD_NUMBER: _ClassVar[int]
    COMMUNITY_VECTOR_FIELD_NUMBER: _ClassVar[int]
    DESCRIBE_COMMUNITY_FIELD_NUMBER: _ClassVar[int]
    CHECK_VISIBILITY_FIELD_NUMBER: _ClassVar[int]
    social_proof: SocialProofRequest
    recommend: RecommendRequest
    circle_of_trust: _accounts_pb2.CircleOfTrustRequest
    who_to_follow: _accounts_pb2.WhoToFollowRequest
    similar_users: _accounts_pb2.SimilarUsersRequest
    similar_items: SimilarItemsRequest
    affinity: _communities_pb2.AffinityRequest
    community_vector: _communities_pb2.CommunityVectorRequest
    describe_community: _communities_pb2.DescribeCommunityRequest
    check_visibility: _catalog_pb2.CheckVisibilityRequest
    def __init__(self, social_proof: _Optional[_Union[SocialProofRequest, _Mapping]] = ..., recommend: _Optional[_Union[RecommendRequest, _Mapping]] = ..., circle_of_trust: _Optional[_Union[_accounts_pb2.CircleOfTrustRequest, _Mapping]] = ..., who_to_follow: _Optional[_Union[_accounts_pb2.WhoToFollowRequest, _Mapping]] = ..., similar_users: _Optional[_Union[_accounts_pb2.SimilarUsersRequest, _Mapping]] = ..., similar_items: _Optional[_Union[SimilarItemsRequest, _Mapping]] = ..., affinity: _Optional[_Union[_communities_pb2.AffinityRequest, _Mapping]] = ..., community_vector: _Optional[_Union[_communities_pb2.CommunityVectorRequest, _Mapping]] = ..., describe_community: _Optional[_Union[_communities_pb2.DescribeCommunityRequest, _Mapping]] = ..., check_visibility: _Optional[_Union[_catalog_pb2.CheckVisibilityRequest, _Mapping]] = ...) -> None: ...

class BatchResponse(_message.Message):
    __slots__ = ("results",)
    RESULTS_FIELD_NUMBER: _ClassVar[int]
    results: _containers.RepeatedCompositeFieldContainer[QueryResult]
    def __init__(self, results: _Optional[_Iterable[_Union[QueryResult, _Mapping]]] = ...) -> None: ...

class QueryResult(_message.Message):
    __slots__ = ("social_proof", "recommend", "circle_of_trust", "who_to_follow", "similar_users", "similar_items", "affinity", "community_vector", "describe_community", "check_visibility", "error", "index")
    SOCIAL_PROOF_FIELD_NUMBER: _ClassVar[int]
    RECOMMEND_FIELD_NUMBER: _ClassVar[int]
    CIRCLE_OF_TRUST_FIELD_NUMBER: _ClassVar[int]
    WHO_TO_FOLLOW_FIELD_NUMBER: _ClassVar[int]
    SIMILAR_USERS_FIELD_NUMBER: _ClassVar[int]
    SIMILAR_ITEMS_FIELD_NUMBER: _ClassVar[int]
    AFFINITY_FIELD_NUMBER: _ClassVar[int]
    COMMUNITY_VECTOR_FIELD_NUMBER: _ClassVar[int]
    DESCRIBE_COMMUNITY_FIELD_NUMBER: _ClassVar[int]
    CHECK_VISIBILITY_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    INDEX_FIELD_NUMBER: _ClassVar[int]
    social_proof: SocialProofResponse
    recommend: RecommendResponse
    circle_of_trust: _accounts_pb2.CircleOfTrustResponse
    who_to_follow: _accounts_pb2.WhoToFollowResponse
    similar_users: _accounts_pb2.SimilarUsersResponse
    similar_items: SimilarItemsResponse
    affinity: _communities_pb2.AffinityResponse
    community_vector: _communities_pb2.CommunityVectorResponse
    describe_community: _communities_pb2.DescribeCommunityResponse
    check_visibility: _catalog_pb2.CheckVisibilityResponse
    error: QueryError
    index: int
    def __init__(self, social_proof: _Optional[_Union[SocialProofResponse, _Mapping]] = ..., recommend: _Optional[_Union[RecommendResponse, _Mapping]] = ..., circle_of_trust: _Optional[_Union[_accounts_pb2.CircleOfTrustResponse, _Mapping]] = ..., who_to_follow: _Optional[_Union[_accounts_pb2.WhoToFollowResponse, _Mapping]] = ..., similar_users: _Optional[_Union[_accounts_pb2.SimilarUsersResponse, _Mapping]] = ..., similar_items: _Optional[_Union[SimilarItemsResponse, _Mapping]] = ..., affinity: _Optional[_Union[_communities_pb2.AffinityResponse, _Mapping]] = ..., community_vector: _Optional[_Union[_communities_pb2.CommunityVectorResponse, _Mapping]] = ..., describe_community: _Optional[_Union[_communities_pb2.DescribeCommunityResponse, _Mapping]] = ..., check_visibility: _Optional[_Union[_catalog_pb2.CheckVisibilityResponse, _Mapping]] = ..., error: _Optional[_Union[QueryError, _Mapping]] = ..., index: _Optional[int] = ...) -> None: ...

class QueryError(_message.Message):
    __slots__ = ("code", "message")
    CODE_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    code: int
    message: str
    def __init__(self, code: _Optional[int] = ..., message: _Optional[str] = ...) -> None: ...
