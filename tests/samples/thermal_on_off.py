from samples.thermal import rooms


def sample(rng):
    return rooms(rng, on_off=True, min_on="30min")
