def sample(rng):
    new = [{"bus": bus, "peak_kw": rng.uniform(12, 16), "max_share": 0.8, "cost_per_mwh": 110} for bus in (14, 13)]
    return {"curtailable": [*new, {"loads": [3, 4], "cost_per_mwh": 90}]}, {}
