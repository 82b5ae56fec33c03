"""Variables, scaling, goals and tables: what the user states."""
