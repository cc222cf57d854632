"""The program that a worker's batch job runs: `dask worker`, followed by an immediate exit.

Dask's own command can wait for its threads for ever after the job is cancelled, and so keep the node occupied.
"""

import os
import sys

if __name__ == "__main__":
    from distributed.cli.dask_worker import main

    status = 1
    try:
        main(standalone_mode=False)
        status = 0
    except BaseException:
        sys.excepthook(*sys.exc_info())
    sys.stderr.flush()
    os._exit(status)
