"""The records that a solve works on: which to build, and building them."""
