"""`dagster dev`, tied to its parent: when standard input closes, its whole process group ends.

The pipe closes however the parent dies, so not even `kill -9` leaves a server holding the port.
"""

import os
import runpy
import signal
import sys
import threading
import time
import warnings

GRACE_SECONDS = 10


def main() -> None:
    from dagster import SupersessionWarning

    if os.getpgrp() != os.getpid():
        sys.exit("This must lead a process group of its own: use `surveil ui`.")
    warnings.filterwarnings("ignore", ".*dev_command", SupersessionWarning)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's `&` would have it ignored
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    try:
        sys.argv[1:1] = ["dev"]
        runpy.run_module("dagster", run_name="__main__")
    except Exception as error:
        print(error, file=sys.stderr, flush=True)
    finally:
        os.killpg(0, signal.SIGKILL)  # a run in progress too: it is safe to kill at any point


def _stop_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(GRACE_SECONDS)
    os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    main()
