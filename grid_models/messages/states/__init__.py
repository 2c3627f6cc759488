"""What fleets tell the controller: one record per kind of agent, with arrays over its devices."""
