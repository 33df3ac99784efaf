"""A plant that is a Python function: `symbols` traces it, `tape` compiles it, and `model` integrates it."""
