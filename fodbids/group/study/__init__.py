"""Compare groups of people: their variables, what is tested, and the results."""
