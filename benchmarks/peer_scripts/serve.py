"""Keeps a contender alive between rounds. Each request and each reply is a line of JSON."""

import json
import os
import sys
import time
from importlib.metadata import version

import numpy as np


def encode(message):
    return json.dumps(message, default=lambda array: array.tolist())


def decode(line):
    items = json.loads(line).items()
    return {key: np.array(value) if isinstance(value, list) else value for key, value in items}


def installed(*packages):
    return {package: version(package) for package in packages}


def median_time(job, calls):
    """Of `job(number)`, for jobs that are too short to time singly."""
    seconds = []
    for number in range(calls):
        began = time.perf_counter()
        job(number)
        seconds.append(time.perf_counter() - began)
    return {"each": np.median(seconds)}


def serve(versions, *jobs):
    """Each job returns a dict with its `steps` and its `answer`. Only the job itself is timed."""
    by_name = {job.__name__: job for job in jobs}
    with open(os.dup(1), "w", buffering=1) as replies, open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)  # some peers print their progress
        print(encode(versions), file=replies)
        for line in sys.stdin:
            arguments = decode(line)
            job = by_name[arguments.pop("job")]
            began, cpu = time.perf_counter(), time.process_time()
            found = job(**arguments)
            found |= {"seconds": time.perf_counter() - began, "cpu": time.process_time() - cpu}
            print(encode(found), file=replies)
