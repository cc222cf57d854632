"""Users' plain Python functions: reading their arguments, and compiling them."""
