"""CheckVisibility: may a user see each of these items and accounts, and if not, why not?"""

import numpy as np

from recservice.graphs.catalog.piece import locate_records, located_record
from recservice.graphs.network.exclusions import Purpose
from recservice.graphs.visibility import (
    Reason,
    Visibility,
    account_verdict,
    item_records,
    item_verdict,
)
from recservice.kernels.compiler import I64, branchy_kernel
from recservice.kernels.hash_table import hash_of
from recservice.queries.common.data import QueryData
from recservice.queries.common.request_fields import checked_id, keys_for
from recservice.queries.common.requester import visibility_for
from recservice.v1.catalog_pb2 import CheckVisibilityRequest, CheckVisibilityResponse

_OF_EXCLUSION = Reason.EXCLUDED_BY_USER, Reason.EXCLUDES_USER


def check_visibility(data: QueryData, request: CheckVisibilityRequest) -> bytes:
    user = checked_id("user", request.user) if request.user else b""
    response = CheckVisibilityResponse()
    for field, ids, purpose in (
        ("item", request.items, data.scope.purpose),
        ("account", request.accounts, Purpose.ACCOUNTS),
    ):
        if not ids:
            continue
        scope = data.scope.for_purpose(
            Purpose.NOTIFICATIONS if request.for_notifications else purpose
        )
        keys = keys_for(f"One of the {field}s", ids)
        verdicts = _verdicts(visibility_for(scope, user), keys, field == "account")
        for id_, (reason, exclusion) in zip(ids, verdicts.tolist(), strict=True):
            result = response.results.add(**{field: id_}, visible=not reason, reason=reason)
            if reason in _OF_EXCLUSION:
                result.context = scope.applying[exclusion].name
    return response.SerializeToString()


@branchy_kernel
def _verdicts(visibility: Visibility, keys: I64, are_accounts: bool) -> I64:
    """A row with the two fields of each key's `Verdict`."""
    pieces, rows = item_records(visibility), np.empty((len(keys), 2), np.int64)
    located = locate_records(pieces, keys[: len(keys) * (not are_accounts)])
    for i in range(len(keys)):
        if are_accounts:
            verdict = account_verdict(visibility, hash_of(keys[i]))
        else:
            verdict = item_verdict(visibility, keys[i], located_record(pieces, located, i))
        rows[i, 0], rows[i, 1] = verdict.reason.value, verdict.exclusion
    return rows
