"""What the people each user follows are doing now.

    from recservice import Client, Event

    with Client("127.0.0.1:7470") as client:
        client.publish([Event("ada", "post-17", "like")], wait=True)
        for result in client.recommend("grace", window="1h").results:
            print(result.item, [proof.user for proof in result.influencers])

The names here, and the messages in `recservice.v1`, are the public Python API. They come from
`client/` and `errors.py` alone, so importing the package loads none of the server.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from recservice.client.public import *  # noqa: F403
else:
    # The names are imported at their first use. Every command imports this file first, and a server
    # could not guard against SIGHUP for as long as gRPC took to load here.

    def __getattr__(name: str) -> object:
        # `from recservice import limits` also comes here, and must not load the client.
        if name == "v1" or not find_spec(f"{__name__}.{name}"):
            public = import_module("recservice.client.public")
            globals().update({n: getattr(public, n) for n in ("__all__", *public.__all__)})
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
