"""Random numbers: reproducible streams, samplers on `Lanes`, and the `rng` that users' functions get."""
