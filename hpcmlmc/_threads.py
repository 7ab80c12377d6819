"""This module names the variables that set the threads of numerical libraries."""

import os

FOLLOWERS = ("OMP_THREAD_LIMIT", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
"""These overrule OMP_NUM_THREADS. Our own processes set them to its value, unless the user has set them."""


def threads_wanted() -> str:
    """Return the user's OMP_NUM_THREADS for the outermost parallel region, or "1"."""
    threads = os.environ.get("OMP_NUM_THREADS", "1").split(",")[0]
    return threads if threads.isdigit() else "1"
