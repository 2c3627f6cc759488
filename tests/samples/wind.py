from feeders import LOAD_BUSES


def sample(rng):
    return {"wind": [{"bus": bus, "peak_kw": rng.uniform(25, 35)} for bus in LOAD_BUSES]}, {}
