"""Where the work runs: pools of tasks on threads or on Dask, and batch jobs on SLURM and PBS."""
