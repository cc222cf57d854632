"""The zarr store; docs/store.md gives the format."""
