"""Users' plain Python functions: `signatures` reads their arguments, and `compilation` compiles them."""
