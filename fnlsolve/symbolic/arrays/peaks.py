"""The highest local maxima of many functions on one grid."""

import numpy as np

from fnlsolve.symbolic.arrays.native import compiled

# This many of a grid's peaks are climbed, as the highest on the grid need not be the highest.
PEAKS = 8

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


def highest_peaks(heights: np.ndarray, size: int, m: int) -> tuple[np.ndarray, ...]:
    """From heights by (position, function) on a grid of size^m positions, which it overwrites:
    the function and the position of each peak, and each function's range."""
    count = heights.shape[1]
    peaks, top, bottom = (
        np.full((count, PEAKS), -1),
        np.full(count, -np.inf),
        np.full(count, np.inf),
    )
    compiled(_SOURCE)(count, size, m, heights, peaks, top, bottom)
    found = np.flatnonzero(peaks >= 0)
    return found // PEAKS, peaks.ravel()[found], top - bottom
