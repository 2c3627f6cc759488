from feeders import LOAD_BUSES


def sample(rng):
    sizes = [{"capacity_kwh": rng.uniform(10, 25), "max_kw": 11, "soc": rng.uniform(0.2, 0.8)} for _ in range(6)]
    return {
        "battery": [{"bus": int(rng.choice(LOAD_BUSES)), "wear_per_mwh": 5, "end_soc": 0.7, **size} for size in sizes]
    }, {}
