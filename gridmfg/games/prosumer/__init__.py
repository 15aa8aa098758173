"""Prosumers in a market with nodal prices."""
