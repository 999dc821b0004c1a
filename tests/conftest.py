import os
import signal

import pytest

# A shell's background job ignores Ctrl-C, and so would the scripts that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Start from nothing, and leave the user's own cache alone. Parallel workers share it."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    os.environ["TDMC_CACHE"] = str(folder / "cache")


@pytest.fixture(params=[2, 4, 8], ids="width{}".format)
def each_width(request, monkeypatch):
    """NEON's, AVX2's and AVX-512's. LLVM splits a vector that is too wide for the host."""
    monkeypatch.setenv("TDMC_VECTOR_WIDTH", str(request.param))


@pytest.fixture(autouse=True)
def verified_passes(request, monkeypatch):
    """The compiler's own tests check every program that they make."""
    if request.path.parent.name == "compiler":
        monkeypatch.setenv("TDMC_VERIFY_PASSES", "1")
