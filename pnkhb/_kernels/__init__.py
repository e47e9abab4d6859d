"""Compiled loops over arrays and numbers. They decide nothing, and import nothing from above.

Numba's disk cache notices a change only in a kernel's own file, so each file holds its kernels'
callees and constants. A kernel checks no index, and every new type or layout of an argument
compiles it again: callers pass writable, contiguous arrays of the annotated types.
"""
