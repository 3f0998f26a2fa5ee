"""Compiles a function of small per-robot tensors into a few Warp kernels, for CPU or CUDA.

The filter is about a thousand torch operations on tiny matrices, so eager torch spends its time on overhead. Running
it once on symbols gives its scalar arithmetic, with structural zeros and repeats removed. The torch code stays the only
definition: a new barrier is compiled with the rest.
"""
