"""The bottom layer, which every other may use: errors, settings, reading TOML, the machine's limits and `Pool`."""
