"""OCPP 1.6J: a central system for real chargers, and a charger to rehearse with."""
