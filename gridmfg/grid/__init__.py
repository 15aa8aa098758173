"""Networks, MATPOWER cases, dispatch and locational marginal prices."""
