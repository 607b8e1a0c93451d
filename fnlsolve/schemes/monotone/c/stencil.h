/* The stencil of one node: the nodes around it, found ring by ring along the links of the graph.
 *
 * D is the dimension. Offsets are measured along each axis in the spacing at the centre, so a
 * graded or stretched mesh looks like an even one.
 */
#include <math.h>
#include <stdlib.h>

/* A linear operator has so many coefficients: those of p, then those of the stored entries of M. */
#define MOMENTS (D * (D + 3) / 2)
/* No ring is added to a stencil that has ENOUGH_ARMS, and none ever has more than MOST_ARMS. */
#define ENOUGH_ARMS (D == 3 ? 400 : 300)
#define MOST_ARMS 2048
/* A link leads outwards if its cosine with the offset that it starts from is above this. */
#define OUTWARDS 0.43

typedef struct {
  const int *first, *target; /* The links of node i are numbers first[i] to first[i + 1] - 1. */
  const double *offset;      /* (link, axis) */
  const double *spacing;     /* (node, axis) */
  const char *is_opaque;     /* No arm reaches past such a node. */
  int *visit;                /* For each node, the number of the last stencil that took it. */
  int stencils;              /* How many stencils have been begun. */
} Graph;

typedef struct {
  int centre, count, ring; /* The outermost ring is the arms from number ring on. */
  double unit[D];          /* 1 / the unit of length, which at first is the spacing */
  double spacings[D];      /* How many spacings that unit has */
  int node[MOST_ARMS];
  double arm[MOST_ARMS][D];
} Stencil;

static inline double dot(const double *a, const double *b) {
  double sum = 0;
  for (int k = 0; k < D; k++) sum += a[k] * b[k];
  return sum;
}

/* What each coefficient of an operator contributes to Taylor's expansion along an arm. */
static inline void taylor_terms(const double *arm, double *terms) {
  int n = D;
  for (int k = 0; k < D; k++) {
    terms[k] = arm[k];
    for (int l = k; l < D; l++) terms[n++] = arm[k] * arm[l] * (k == l ? 0.5 : 1);
  }
}

/* The factor that takes each coefficient from the units of the mesh to those of the stencil. */
static inline void unit_factors(const Stencil *s, double *factors) {
  int n = D;
  for (int k = 0; k < D; k++) {
    factors[k] = s->unit[k];
    for (int l = k; l < D; l++) factors[n++] = s->unit[k] * s->unit[l];
  }
}

/* Start a stencil with its first ring. */
static inline void begin(Graph *g, Stencil *s, int centre) {
  g->stencils++;
  s->centre = centre, s->count = s->ring = 0;
  for (int k = 0; k < D; k++) s->unit[k] = 1 / g->spacing[D * centre + k], s->spacings[k] = 1;
  for (int link = g->first[centre]; link < g->first[centre + 1] && s->count < MOST_ARMS; link++) {
    for (int k = 0; k < D; k++) s->arm[s->count][k] = g->offset[D * link + k] * s->unit[k];
    s->node[s->count++] = g->target[link];
  }
}

/* Add the next ring, and say whether it has any node.
 *
 * With a reach, which is a length along each axis, the ring takes only arms within that ellipsoid
 * that the centre can see: they do not bend round a corner of the domain or pass an opaque node.
 */
static inline int widen(const Graph *g, Stencil *s, const double *reach) {
  const int end = s->count, mark = g->stencils;
  if (end >= ENOUGH_ARMS) return 0;
  if (s->ring == 0) {
    g->visit[s->centre] = mark;
    for (int j = 0; j < end; j++) g->visit[s->node[j]] = mark;
  }
  for (int j = s->ring; j < end; j++) {
    const int from = s->node[j];
    if (reach && g->is_opaque[from]) continue;
    for (int link = g->first[from]; link < g->first[from + 1] && s->count < MOST_ARMS; link++) {
      if (g->visit[g->target[link]] == mark) continue;
      double step[D], before[D], *arm = s->arm[s->count], extent = 0;
      for (int k = 0; k < D; k++) {
        step[k] = g->offset[D * link + k] * s->unit[k];
        arm[k] = s->arm[j][k] + step[k];
        if (reach) extent += arm[k] * arm[k] / (reach[k] * reach[k]);
        step[k] *= s->spacings[k], before[k] = s->arm[j][k] * s->spacings[k];
      }
      if (reach) {
        const double along = dot(step, before);
        const double least = OUTWARDS * OUTWARDS * dot(step, step) * dot(before, before);
        if (extent > 1 || along <= 0 || along * along < least) continue;
      }
      g->visit[g->target[link]] = mark;
      s->node[s->count++] = g->target[link];
    }
  }
  s->ring = end;
  return s->count > end;
}
