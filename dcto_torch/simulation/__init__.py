"""Space-filling designs, and running a simulator."""
