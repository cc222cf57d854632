"""The warm-up, which settles everything before the chains' first step. `procedure` is the place to start."""
