"""The active-set and interior-point methods, as whole compiled loops."""
