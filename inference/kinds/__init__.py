"""The kinds of inference, one class each. `catalogue` lists them and chooses among them."""
