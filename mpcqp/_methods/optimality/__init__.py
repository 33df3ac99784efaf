"""What both methods share: iterates, and the tests of optimality."""
