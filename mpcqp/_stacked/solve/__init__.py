"""Solves a stacked QP, on an analysis that is kept from earlier ones where it can be."""
