"""Linear models across people, with permutation tests. Arrays only."""
