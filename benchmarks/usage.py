"""What a benchmark's process has used so far."""

import resource
import sys
import time


def processor_time() -> float:
    """Seconds, with those of finished children such as the compiler."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def peak_megabytes() -> float:
    """The largest resident size. macOS counts it in bytes, and Linux in kibibytes."""
    per_megabyte = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / per_megabyte
