"""How the parameters of a hand-written model move, given the labels."""
