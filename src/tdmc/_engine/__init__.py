"""Move, weigh and branch.

A `Problem` names the `fields` that a walker carries, and compiles the kernels that change them.
Two schedules run those kernels. `loop` takes a controlled `population` through rounds of stages:
`moves`, a `selection` and `collectors`. `families` follows independent families, depth first.
"""
