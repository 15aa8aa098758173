"""Ground truth: equilibria, planner optima, best responses and scores."""
