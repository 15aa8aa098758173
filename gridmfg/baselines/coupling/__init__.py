"""EV charging coupled with dispatch (Babonneau, Foguen, Haurie and Malhamé)."""
