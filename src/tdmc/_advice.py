"""Put into words what would remove a doubt."""

import math


def about(amount: float) -> str:
    """Rounded up to two figures, and spelt so that it can be pasted into a call."""
    unit = 10.0 ** (math.floor(math.log10(amount)) - 1)
    rounded = math.ceil(amount / unit - 1e-9) * unit
    return f"{rounded:.0f}" if 10 <= rounded < 1e6 else f"{rounded:.2g}".replace("e+0", "e")


def any_of(*remedies: str | None) -> str:
    """A sentence that offers those that are not empty. Each begins with its verb."""
    offered = [remedy for remedy in remedies if remedy]
    sentence = ", or ".join(offered)
    return f"{sentence[:1].upper()}{sentence[1:]}."
