"""References, and the controllers that follow them."""
