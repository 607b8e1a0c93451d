/* Merge the links of all cells into the compressed rows of a graph, each link once.
 *
 * The cells' nodes are numbers (cell, node) at positions (cell, node, axis). Within a cell, link k
 * leads from node one[k] to node other[k]. first and spacing must be zero at first.
 */
#include <math.h>
#include <stdlib.h>

void loop(long size, long cells, long nodes, const int *numbers, const double *positions,
          long links, const int *one, const int *other, int *first, int *target, double *offset,
          double *spacing) {
  /* Sort the links by the node that they lead from. Each is known by its cell and its k. */
  long *start = calloc(size + 2, sizeof(long));
  struct { int cell, k; } *sorted = malloc(cells * links * sizeof(*sorted));
  for (int cell = 0; cell < cells; cell++)
    for (int k = 0; k < links; k++) start[numbers[cell * nodes + one[k]] + 2]++;
  for (long node = 0; node < size; node++) start[node + 2] += start[node + 1];
  for (int cell = 0; cell < cells; cell++)
    for (int k = 0; k < links; k++) {
      const long place = start[numbers[cell * nodes + one[k]] + 1]++;
      sorted[place].cell = cell, sorted[place].k = k;
    }

  int *visit = calloc(size, sizeof(int)), count = 0;
  for (int node = 0; node < size; first[++node] = count)
    for (long place = start[node]; place < start[node + 1]; place++) {
      const long base = sorted[place].cell * nodes;
      const long from = base + one[sorted[place].k], to = base + other[sorted[place].k];
      if (visit[numbers[to]] == node + 1) continue;
      visit[numbers[to]] = node + 1;
      for (int axis = 0; axis < D; axis++) {
        const double step = positions[D * to + axis] - positions[D * from + axis];
        offset[(long)D * count + axis] = step;
        if (fabs(step) > spacing[D * node + axis]) spacing[D * node + axis] = fabs(step);
      }
      target[count++] = numbers[to];
    }
  free(start), free(sorted), free(visit);
}
