"""Ground truth for the prosumer market."""
