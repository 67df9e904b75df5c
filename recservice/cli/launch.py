"""The entry point of the `recservice` command. It acts before anything slow is imported."""

import signal
import sys


def launch() -> None:
    if sys.argv[1:2] in (["serve"], ["node"], ["proxy"]):
        # SIGHUP must not end a server that is starting. It has yet to read the files that the
        # signal would reload, and `serve.py` installs a handler before it does.
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    from recservice.cli.main import main

    main()
