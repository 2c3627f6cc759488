"""How agents and coordinators talk."""
