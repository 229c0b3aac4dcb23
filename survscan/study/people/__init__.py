"""Who is analysed: the chosen people, found by their IDs in each file."""
