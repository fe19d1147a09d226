"""JAX's settings for every test: float64 on, no silent promotion, and four CPU devices.

Compiling takes nearly all the time, so it is done with few optimisations. With
GQ_JAX_TEST_OPTIMISED=1 the tests run the very code that users get, in about three times as long.
`make test-optimised` does that for the tests marked `rounding`. Compiled programs are kept in
pytest's cache, where the other worker and the next run find them. `--cache-clear` removes them.
"""

import gc
import os
import shutil
from pathlib import Path

import jax
import pytest

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

if not os.environ.get("GQ_JAX_TEST_OPTIMISED"):
    jax.config.update("jax_disable_most_optimizations", True)
    flags = [os.environ.get("XLA_FLAGS", ""), "--xla_cpu_parallel_codegen_split_count=1"]
    if jax.__version_info__ < (0, 11):  # later versions refuse this flag
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ["XLA_FLAGS"] = " ".join(flags)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the test workers already fill the cores

CACHE_BYTES = 2**30  # a whole run adds about a quarter of this


def pytest_configure(config):
    if not hasattr(config, "cache"):  # as with -p no:cacheprovider
        return
    folder = config.cache.mkdir("jax")
    is_worker = hasattr(config, "workerinput")
    if not is_worker and sum(file.stat().st_size for file in folder.iterdir()) > CACHE_BYTES:
        shutil.rmtree(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def pytest_collection_finish():
    """Tracing makes many objects that live on, and Python would search them all again and again."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(100_000, 20, 100)


@pytest.fixture(scope="module")
def mesh():
    """The four devices along one axis."""
    return jax.make_mesh((4,), ("devices",))


def _release_programs():
    """Each compiled program holds mappings of memory, and Linux allows a process only 65,530."""
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_text().count("\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="module", autouse=True)
def few_programs():
    """Release the programs after each file, if they are many."""
    yield
    _release_programs()


@pytest.fixture
def release_programs():
    """The same after a test, for a file that compiles more than a process can hold."""
    yield
    _release_programs()


@pytest.fixture
def accelerator(monkeypatch):
    """The paths of an accelerator, run on the CPU."""
    monkeypatch.setenv("GQ_JAX_FORCE_ACCELERATOR", "1")
