"""The papers' experiments, as figures and tables."""
