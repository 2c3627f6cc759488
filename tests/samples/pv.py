from feeders import LOAD_BUSES


def sample(rng):
    units = [{"bus": bus, "peak_kw": rng.uniform(25, 35), "kva_ratio": 0.9} for bus in LOAD_BUSES]
    return {"pv": units}, {"time.start": "2024-01-16 11:00"}
