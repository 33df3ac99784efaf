"""QPs that a caller has stacked into sparse matrices: recognise their stages, map them to a problem, and solve it."""
