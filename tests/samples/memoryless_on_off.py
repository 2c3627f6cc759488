from samples.memoryless import lamps


def sample(rng):
    return lamps(rng, on_off=True)
