"""The demand-side contract with a jump penalty."""
