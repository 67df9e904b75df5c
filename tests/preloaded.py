"""What `forks` loads once. It may start no thread of ours, since a fork would lose that."""

import gc

import recservice.cli.main
import recservice.offline.build.context
import recservice.server.server  # noqa: F401
from recservice.node.compilation import warm_up
from recservice.node.warm_up import warm_up_communities, warm_up_proxy

warm_up()
warm_up_communities()
warm_up_proxy()
gc.collect()
gc.freeze()
