from feeders import LOAD_BUSES


def sample(rng):
    rows = [
        (f"car{k}", rng.choice(LOAD_BUSES), 0, rng.choice([2, 2.6, 3]), rng.uniform(3, 7), rng.choice([7.4, 11.0]))
        for k in range(8)
    ]
    return {"sessions": rows}, {}
