"""The highest local maxima of many functions on one grid."""

from typing import NamedTuple

import numpy as np

from fnlsolve.backend.compiler import compiled

# The most peaks kept for each function. The highest on the grid need not lead to the maximum.
PEAKS = 8

# For each row of h, that is each position on the grid, the loop
# 1. updates the largest and smallest values of the n functions, top and bottom,
# 2. flags the functions that no neighbour along an axis exceeds there, and
# 3. inserts the row into each flagged function's list of peaks, which is sorted by height.
# A plateau's first position is its peak, and NaN is lowest of all. The inner loops vectorise.
_SOURCE = f"""
void loop(long n, long size, long m, double *restrict h, long *restrict peaks, double *restrict top,
          double *restrict bottom) {{
  long count = m == 1 ? size : m == 2 ? size * size : size * size * size, flags[n];
  for (long i = 0; i < n * count; i++) h[i] = h[i] == h[i] ? h[i] : -INFINITY;
  for (long row = 0; row < count; row++) {{
    const double *at = h + row * n;
    for (long i = 0; i < n; i++) {{
      top[i] = at[i] > top[i] ? at[i] : top[i];
      bottom[i] = at[i] < bottom[i] ? at[i] : bottom[i];
      flags[i] = 1;
    }}
    for (long stride = 1; stride < count; stride *= size) {{
      long place = row / stride % size;
      if (place > 0) for (long i = 0; i < n; i++) flags[i] &= at[i] > at[i - stride * n];
      if (place < size - 1) for (long i = 0; i < n; i++) flags[i] &= at[i] >= at[i + stride * n];
    }}
    long any = 0;
    for (long i = 0; i < n; i++) any |= flags[i];
    for (long i = 0; any && i < n; i++) {{
      long *own = peaks + i * {PEAKS}, carried = flags[i] ? row : -1;
      for (long k = 0; k < {PEAKS} && carried >= 0; k++)
        if (own[k] < 0 || h[carried * n + i] > h[own[k] * n + i]) {{
          long lower = own[k];
          own[k] = carried, carried = lower;
        }}
    }}
  }}
}}"""


class GridPeaks(NamedTuple):
    """The local maxima of several functions, in order of function and then of falling height.

    Attributes:
        owners: For each peak, the index of its function.
        positions: For each peak, the flat index of its position on the grid.
        ranges: For each function, its largest value on the grid minus its smallest.
    """

    owners: np.ndarray
    positions: np.ndarray
    ranges: np.ndarray


def highest_peaks(heights: np.ndarray, size: int, m: int) -> GridPeaks:
    """Find up to PEAKS of the highest local maxima of each function.

    Args:
        heights: The values, by (position, function). Each NaN is overwritten by −∞.
        size: The number of grid points along each axis.
        m: The number of axes.
    """
    count = heights.shape[1]
    peaks = np.full((count, PEAKS), -1)
    top, bottom = np.full(count, -np.inf), np.full(count, np.inf)
    compiled(_SOURCE)(count, size, m, heights, peaks, top, bottom)
    filled = np.flatnonzero(peaks >= 0)
    return GridPeaks(filled // PEAKS, peaks.ravel()[filled], top - bottom)
