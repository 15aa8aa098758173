"""Ground truth for the demand-side contract, under common noise."""
