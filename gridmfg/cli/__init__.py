"""The `gridmfg` command."""
