"""The store: a zarr group that holds a run's data, chains and corrections. docs/store.md gives the format."""
