/* For each of count nodes, the weights of a column of operators (coefficient, count). */
#include "simplex.h"

void loop(FINDER_ARGUMENTS, long count, const int *nodes, const double *operators, int *targets,
          double *weights, double *unmet) {
  Finder *finder = NEW_FINDER;
  for (long n = 0; n < count; n++) {
    const Weights found = find_weights(finder, nodes[n], operators + n, count);
    store(&found, n, count, targets, weights, unmet);
  }
  free_finder(finder);
}
