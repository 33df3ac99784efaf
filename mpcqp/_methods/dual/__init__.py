"""A dual active-set method for few active rows, which never factors the horizon again."""
