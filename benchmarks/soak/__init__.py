"""Seeded problems by the million, with each status and explanation verified by code that the solver does not share."""
