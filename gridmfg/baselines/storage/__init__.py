"""Ground truth for the games with one charge and one price: price formation and EV charging."""
