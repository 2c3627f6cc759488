def sample(rng):
    return {"connection": {"sell": {"per_mwh": rng.uniform(20, 100)}, "draw": "forecast"}}, {
        "control.method": "central"
    }
