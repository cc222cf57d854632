"""`dask worker` for a batch job. Dask's own can hang on its threads after a cancellation, and so keep the node."""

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
