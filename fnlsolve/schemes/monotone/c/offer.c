/* Offer policies to some nodes. One replaces the node's row if the node's player prefers it.
 *
 * Offer k is column columns[k] of the arrays new_* (..., offered), and is made to the node whose
 * row is column nodes[k] of the other arrays (..., count). policy.py names the arrays.
 */
#include "simplex.h"

/* A policy must be better by this share of the terms, or ties would cycle. */
#define BETTER 1e-14
/* Slopes that differ by less than this share would give nearly the same weights. */
#define SAME_SLOPE 1e-9
/* A policy leaves the domain if more than this share of its operator is unmet. */
#define LEAVING 1e-6

void loop(FINDER_ARGUMENTS, const double *values, const double *largest, const int *own,
          long offers, const long *nodes, const long *columns, const signed char *sense,
          long offered, const double *new_policy, const double *new_value, const double *new_by_u,
          const double *new_slope, long count, double *policy, double *value, double *by_u,
          double *slope, int *targets, double *weights, double *unmet, double *residual) {
  Finder *finder = NEW_FINDER;
  for (long k = 0; k < offers; k++) {
    const long n = nodes[k], m = columns[k];
    const int is_blank = isnan(residual[n]);
    double change = 0, length = 0;
    for (int r = 0; r < COEFFICIENTS; r++) {
      const double unit = r < D ? 1 : 1 / spacing[(long)D * own[n]];
      change += unit * fabs(new_slope[r * offered + m] - slope[r * count + n]);
      length += unit * fabs(slope[r * count + n]);
    }
    const int differs = change > SAME_SLOPE * length;
    const int stayed = unmet[n] <= LEAVING;
    if (isnan(new_value[m]) || !(is_blank || (differs && (sense[n] || !stayed)))) continue;

    const Weights found = find_weights(finder, own[n], new_slope + m, offered);
    double sum = new_value[m], terms = fabs(sum);
    for (int r = 0; r < COEFFICIENTS; r++)
      sum -= new_slope[r * offered + m] * new_policy[r * offered + m];
    for (int j = 0; j < WIDTH; j++) {
      sum += found.weight[j] * (values[found.target[j]] - values[own[n]]);
      terms += found.weight[j] * *largest;
    }
    /* A policy that stays inside beats any that leaves. */
    const int stays = found.unmet <= LEAVING;
    if (!is_blank && !(stays == stayed ? sense[n] * (sum - residual[n]) > BETTER * terms : stays))
      continue;

    for (int r = 0; r < COEFFICIENTS; r++) {
      policy[r * count + n] = new_policy[r * offered + m];
      slope[r * count + n] = new_slope[r * offered + m];
    }
    value[n] = new_value[m], by_u[n] = new_by_u[m], residual[n] = sum;
    store(&found, n, count, targets, weights, unmet);
  }
  free_finder(finder);
}
