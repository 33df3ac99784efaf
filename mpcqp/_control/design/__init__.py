"""A controller's keywords, checked: its tuning, signals and observer."""
