"""Ground truth for battery price formation."""
