"""From matrices, a system or a transfer matrix to a sampled plant."""
