"""Refusing a request that cannot fit, before anything is allocated for it.

XLA can abort the whole process on such a request, and the system can kill it.
"""

import os

import jax

from .devices import default_device


def host_memory() -> int:
    """The bytes of this machine's memory, or a common figure if the system does not say."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 2**34


def device_memory() -> int:
    """The bytes on all the devices of the default one's kind, since a call may be split."""
    device = default_device()
    if each := (device.memory_stats() or {}).get("bytes_limit"):
        return each * jax.device_count(device.platform)
    return host_memory() * jax.process_count()


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse `what`, which takes at least so many bytes, if the devices have fewer."""
    if needed > 2**26 and needed > (allowed := device_memory()):  # asking takes a little time
        raise ValueError(
            f"{what} would take at least {needed / 2**30:,.1f} GiB, past the limit of "
            f"{allowed / 2**30:,.1f} GiB, which is all the memory available. {remedy}"
        )
