def lamps(rng, **keys):
    tables = [
        {"preset": "memoryless", "count": 4, "max_kw": 10.0, "need": {"06:00": share, "20:30": 0}, **keys}
        for share in rng.uniform(0.2, 1, 2)
    ]
    cap = {"kind": "power_cap", "at": "2024-01-16 19:00", "until": "2024-01-16 20:00", "p_kw": 5.0}
    return {"thermal": tables, "event": [cap]}, {}


def sample(rng):
    return lamps(rng)
