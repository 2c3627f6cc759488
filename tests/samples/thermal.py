def rooms(rng, **keys):
    """Heat pumps of both orders and an air conditioner, which a cap and the weak feeder both hold back."""
    tables = [
        {"count": 4, "max_kw": 9.0, "resistance_k_per_kw": 1.5, "capacity_kwh_per_k": 12.0, "buses": [13, 14]},
        {"count": 2, "order": 2, "outdoor_c": rng.uniform(-8, 0), "initial_c": 20.5},
        {"bus": 23, "preset": "air_conditioner", "initial_c": 24.5},
    ]
    cap = {"kind": "power_cap", "at": "2024-01-16 19:30", "until": "2024-01-16 20:30", "p_kw": rng.uniform(5, 10)}
    return {"thermal": [table | keys for table in tables], "event": [cap]}, {}


def sample(rng):
    return rooms(rng)
