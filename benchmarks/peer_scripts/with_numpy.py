"""Brute force on the double well, in batches that fit the cache."""

import numpy as np
from models import Well, generator
from serve import installed, serve

BATCH, BATCHES = 10_000, 3


def rare_event():
    rng = generator()
    hits = [Well.advance(np.full(BATCH, Well.START), Well.STEPS, rng) for _ in range(BATCHES)]
    return {"steps": BATCH * BATCHES * Well.STEPS, "answer": np.mean(hits)}


if __name__ == "__main__":
    serve(installed("numpy"), rare_event)
