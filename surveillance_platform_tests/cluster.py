"""A real Dask scheduler with two worker processes, all on loopback."""

import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager

from distributed import Client

from surveillance_platform_tests.serving.deployment import PATIENCE_SECONDS, free_port


@contextmanager
def two_workers(scratch, **pipes):
    port = free_port()
    address = f"tcp://127.0.0.1:{port}"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", address, *local, "--no-nanny", "--nthreads", "1"]
    # One thread for BLAS, as a worker's nanny would set. With more, a sixth decimal can round the other way.
    environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(scratch), "OPENBLAS_NUM_THREADS": "1"}
    with ExitStack() as stack:
        for role in (["scheduler", *local, "--port", str(port)], worker, worker):
            process = subprocess.Popen([sys.executable, "-m", "dask", *role], env=environment, **pipes)
            stack.enter_context(process)
            stack.callback(process.kill)
        client = stack.enter_context(Client(address, timeout=PATIENCE_SECONDS, set_as_default=False))
        client.wait_for_workers(2, timeout=PATIENCE_SECONDS)
        yield client
