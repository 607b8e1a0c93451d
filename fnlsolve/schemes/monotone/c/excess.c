/* At each node, E : M for the excess diffusion E that the weights of an operator have.
 *
 * The operators and the derivatives (p, M) are arrays (COEFFICIENTS, count).
 */
#include "simplex.h"

void loop(FINDER_ARGUMENTS, long count, const int *nodes, const double *operators,
          const double *derivatives, double *result) {
  Finder *finder = NEW_FINDER;
  for (long n = 0; n < count; n++) {
    const Weights found = find_weights(finder, nodes[n], operators + n, count);
    result[n] = 0;
    for (int r = D; r < COEFFICIENTS; r++) result[n] += found.excess[r] * derivatives[r * count + n];
  }
  free_finder(finder);
}
