"""Where the work runs: Dask clients and batch jobs."""
