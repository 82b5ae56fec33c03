"""Chooses a design: the goals and their loss, the design space, the searches, and the density of θ_d."""
