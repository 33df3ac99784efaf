"""A problem: its fields, their checks, its files and its sparse form."""
