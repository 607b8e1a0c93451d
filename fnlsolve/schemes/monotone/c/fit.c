/* At each node, the quadratic that has U's value there and fits its neighbours by least squares. */
#include "stencil.h"

/* The stencil is widened while a pivot is below this share of its diagonal entry. */
#define WELL_POSED 0.0973

/* Cholesky's factorisation in place, with the pivots inverted. Gives the least relative pivot. */
static inline double factorise(double a[MOMENTS][MOMENTS]) {
  double least = 1;
  for (int r = 0; r < MOMENTS; r++)
    for (int q = 0; q <= r; q++) {
      double rest = a[r][q];
      for (int k = 0; k < q; k++) rest -= a[r][k] * a[q][k];
      if (q < r) {
        a[r][q] = rest * a[q][q];
        continue;
      }
      const double share = rest / (a[r][r] + 1e-300);
      least = share < least ? share : least;
      /* A coefficient that too few nodes leave open becomes 0. */
      a[r][r] = share > 1e-10 ? 1 / sqrt(rest) : 0;
    }
  return least;
}

/* For each of count nodes, append its neighbours to targets, and to shares (entry, MOMENTS) what
 * each one's difference in U adds to p and M. ends[n] is the number of entries up to node n. Beyond
 * room entries, nothing is stored. */
void loop(long size, const int *first, const int *target, const double *offset,
          const double *spacing, long count, const int *nodes, long room, long *ends, int *targets,
          double *shares) {
  Graph g = {first, target, offset, spacing, NULL, calloc(size, sizeof(int))};
  Stencil *s = malloc(sizeof(Stencil));
  long end = 0;
  for (long n = 0; n < count; ends[n++] = end) {
    double normal[MOMENTS][MOMENTS], terms[MOMENTS], factors[MOMENTS], least;
    begin(&g, s, nodes[n]);
    unit_factors(s, factors);
    do {
      for (int r = 0; r < MOMENTS; r++)
        for (int q = 0; q < MOMENTS; q++) normal[r][q] = 0;
      for (int j = 0; j < s->count; j++) {
        const double weight = 1 / (0.1 + dot(s->arm[j], s->arm[j]));
        taylor_terms(s->arm[j], terms);
        for (int r = 0; r < MOMENTS; r++)
          for (int q = 0; q < MOMENTS; q++) normal[r][q] += weight * terms[r] * terms[q];
      }
      least = factorise(normal);
    } while (least < (s->ring ? 1e-4 : WELL_POSED) && widen(&g, s, NULL));

    for (int j = 0; j < s->count && end + j < room; j++) {
      const double weight = 1 / (0.1 + dot(s->arm[j], s->arm[j]));
      taylor_terms(s->arm[j], terms);
      for (int r = 0; r < MOMENTS; r++) {
        for (int k = 0; k < r; k++) terms[r] -= normal[r][k] * terms[k];
        terms[r] *= normal[r][r];
      }
      for (int r = MOMENTS - 1; r >= 0; r--) {
        for (int k = r + 1; k < MOMENTS; k++) terms[r] -= normal[k][r] * terms[k];
        terms[r] *= normal[r][r];
        shares[MOMENTS * (end + j) + r] = weight * terms[r] * factors[r];
      }
      targets[end + j] = s->node[j];
    }
    end += s->count;
  }
  free(g.visit), free(s);
}
