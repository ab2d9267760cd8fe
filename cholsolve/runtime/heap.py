"""Handing freed memory back to the system. glibc holds on to it, and a large factor would only add to that."""

import ctypes
import mmap
import sys
from functools import cache

from cholsolve.runtime.machine import address_caps
from cholsolve.runtime.threads import POOL

WORTH_RETURNING = 4 << 20
FROM_OWN_PAGES = 32 << 20  # glibc may serve anything smaller from memory that has been freed


def return_freed_memory(size_to_come: int, helpers: int = 0) -> None:
    """`helpers` is how many of the pool's threads have allocated any."""
    if size_to_come > WORTH_RETURNING and (libc := _glibc()) is not None:
        if helpers and not address_caps():
            POOL.submit_apart(helpers, _return_top_of_heap, libc)
        libc.malloc_trim(0)


def _return_top_of_heap(libc: ctypes.CDLL) -> None:
    """malloc_trim leaves out the free end of other threads' heaps. So take that in blocks, and drop their pages."""
    blocks = [(libc.malloc(size), size) for size in (FROM_OWN_PAGES >> halvings for halvings in range(8))]
    for start, size in blocks:
        if start:
            libc.madvise(start + -start % mmap.PAGESIZE, size - mmap.PAGESIZE, mmap.MADV_DONTNEED)
            libc.free(libc.realloc(start, 1))  # freeing a large block would raise the size that glibc keeps


@cache
def _glibc() -> ctypes.CDLL | None:
    if sys.platform != "linux" or not hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        return None
    address, size = ctypes.c_void_p, ctypes.c_size_t
    libc.malloc.restype = libc.realloc.restype = address
    libc.malloc.argtypes, libc.realloc.argtypes = (size,), (address, size)
    libc.free.argtypes, libc.madvise.argtypes = (address,), (address, size, ctypes.c_int)
    return libc
