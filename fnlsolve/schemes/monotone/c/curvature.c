/* At each node, test whether G lies above or below its tangents at two policies.
 *
 * The arrays are those of two Tangents, as (coefficient, count). A flag that is set stays set.
 */
#include <math.h>

#define COEFFICIENTS (ORDER == 1 ? D : D * (D + 3) / 2)
/* A gap below this share of its terms is rounding. */
#define ROUNDING 1e-11

void loop(long count, const double *policy, const double *value, const double *slope,
          const double *other_policy, const double *other_value, const double *other_slope,
          char *restrict is_above, char *restrict is_below) {
#pragma omp simd
  for (long n = 0; n < count; n++) {
    const double rise = other_value[n] - value[n];
    double here = 0, there = 0, terms = fabs(value[n]) + fabs(rise);
#pragma GCC unroll 9
    for (long r = 0; r < COEFFICIENTS; r++) {
      const long i = r * count + n;
      here += slope[i] * (other_policy[i] - policy[i]);
      there += other_slope[i] * (other_policy[i] - policy[i]);
      terms += fabs(slope[i] * policy[i]);
    }
    const double rounding = ROUNDING * (terms + fabs(there));
    is_above[n] |= (rise - here > rounding) | (there - rise > rounding);
    is_below[n] |= (rise - here < -rounding) | (there - rise < -rounding);
  }
}
