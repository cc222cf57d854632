"""The warm-up, which makes every choice that precedes the chains' first step. Start reading at `procedure`."""
