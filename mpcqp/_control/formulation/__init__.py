"""From a design to a QP, and to the maps that take each sample's signals into it."""
