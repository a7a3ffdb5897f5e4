"""Everything that depends on Numba's compiler or on its unpublished API.

No other package imports `numba.core`, `numba.extending` or `llvmlite`, so check these modules first
when Numba is upgraded.
"""
