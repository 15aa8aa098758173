"""What a policy does, and where it differs from the equilibrium."""
