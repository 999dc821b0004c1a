"""Check a file before HDF5 parses it, since damage can make HDF5 misread, hang or crash.

A file ends with a mark and the SHA-256 of all before it. HDF5 ignores what follows its own end.
"""

import hashlib
import subprocess
import sys

MARK = b"\ntdmc sha256 "
SEAL_BYTES = len(MARK) + 64
SIGNATURE = b"\x89HDF\r\n\x1a\n"
LEAST_SECONDS, BYTES_PER_SECOND = 3, 500_000  # some fifty times what a sound file takes

_REHEARSAL = """
import faulthandler, io, sys, h5py
image = io.BytesIO(sys.stdin.buffer.read())
print("began", flush=True)
faulthandler.dump_traceback_later(float(sys.argv[1]), exit=True)
def read(name, item):
    dict(item.attrs), isinstance(item, h5py.Dataset) and item[...]
with h5py.File(image) as file:
    read("", file), file.visititems(read)
"""


def seal(image: bytes | memoryview) -> bytes:
    return MARK + hashlib.sha256(image).hexdigest().encode()


def check(image: bytes) -> bool:
    """Whether the file is sealed. Raises ValueError unless it is safe to parse."""
    if image[-SEAL_BYTES:].startswith(MARK):
        if image[-SEAL_BYTES:] != seal(memoryview(image)[:-SEAL_BYTES]):
            raise ValueError("its checksum is wrong")
        return True
    if not image.startswith(SIGNATURE) or len(image) < _declared_size(image):
        raise ValueError("it is not a whole HDF5 file")
    _rehearse(image)
    return False


def _declared_size(image: bytes) -> int:
    """From HDF5's superblock, whose layout depends on its version."""
    place = {b"\0": 40, b"\1": 44}.get(image[8:9], 28)
    return int.from_bytes(image[place : place + 8], "little")


def _rehearse(image: bytes) -> None:
    """Format 1 has no seal, so another process, which can be stopped, reads it first."""
    seconds = LEAST_SECONDS + len(image) / BYTES_PER_SECOND
    try:
        command = [sys.executable, "-P", "-c", _REHEARSAL, str(seconds)]
        done = subprocess.run(command, input=image, capture_output=True)
    except (OSError, TypeError):
        return  # where no process can be started, an old file must still open
    if done.returncode and b"began" in done.stdout:
        raise ValueError("HDF5 cannot read it")
