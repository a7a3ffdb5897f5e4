"""For every Python that a test starts. As in `surveil` itself, imports are spared the garbage collector."""

import atexit
import gc

gc.set_threshold(2_500_000)
atexit.register(gc.freeze)
