"""The rules of each game, written once, on arrays of agents."""
