"""How measurements scatter about reality."""
