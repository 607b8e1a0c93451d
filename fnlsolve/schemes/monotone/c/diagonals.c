/* Copy a graph, and give each node links to the corners of its box of spacings that it lacks.
 *
 * A square that is cut into two triangles so gets its other diagonal. Such a corner must be next to
 * two of the node's neighbours, so no new link leaves the domain. Beyond room links, nothing is
 * stored, but all are counted.
 */
#include <math.h>
#include <stdlib.h>

/* The box reaches so many spacings, which allows for an uneven mesh. */
#define BOX 1.27

void loop(long size, const int *first, const int *target, const double *offset,
          const double *spacing, long room, int *new_first, int *new_target, double *new_offset) {
  /* For each node, the last centre that reached it, and by how many ways. Neighbours have many. */
  struct { int centre, ways; } *seen = calloc(size, sizeof(*seen));
  long count = 0;
  for (int node = 0; node < size; new_first[++node] = count) {
    seen[node].centre = node + 1, seen[node].ways = 2;
    for (int link = first[node]; link < first[node + 1]; link++, count++) {
      seen[target[link]] = seen[node];
      if (count >= room) continue;
      new_target[count] = target[link];
      for (int k = 0; k < D; k++) new_offset[D * count + k] = offset[(long)D * link + k];
    }
    for (long link = first[node]; link < first[node + 1]; link++)
      for (long next = first[target[link]]; next < first[target[link] + 1]; next++) {
        const int end = target[next];
        if (seen[end].centre != node + 1) seen[end].centre = node + 1, seen[end].ways = 0;
        if (++seen[end].ways != 2) continue;
        double arm[D];
        int is_in_box = 1;
        for (int k = 0; k < D; k++) {
          arm[k] = offset[D * link + k] + offset[D * next + k];
          is_in_box &= fabs(arm[k]) < BOX * spacing[D * node + k];
        }
        if (is_in_box && count < room) {
          new_target[count] = end;
          for (int k = 0; k < D; k++) new_offset[D * count + k] = arm[k];
        }
        count += is_in_box;
      }
  }
  free(seen);
}
