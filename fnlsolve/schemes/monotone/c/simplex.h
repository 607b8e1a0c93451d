/* Non-negative weights for a linear operator at each node, by the revised simplex method.
 *
 * weights.py states the linear programme. ORDER is that of the operators, 1 or 2.
 */
#include "stencil.h"

#define COEFFICIENTS (ORDER == 1 ? D : MOMENTS)
#define WIDTH (ORDER == 1 ? D : 2 * MOMENTS)
#define MOST_COLUMNS (3 * MOST_ARMS + 256)
/* An arm spans at most ROOT_REACH * sqrt(h) of the domain, where h is the spacing as a share of
 * it, but always LEAST_REACH spacings. So the angles between arms shrink, and so do the arms. */
#define ROOT_REACH 0.53
#define LEAST_REACH 2.47
/* Excess diffusion costs this over h^2. That weighs its error against the remainder's, for a u
 * that varies over a twentieth of the domain. */
#define EXCESS_COST 0.005
/* A part of the operator that no weights can give costs this many times more than excess. */
#define UNMET_COST 1e3
/* Without diffusion, excess along the drift costs this share less than excess across it. */
#define ALONG_DRIFT 0.31
/* An upwind arm e adds the diffusion |e|^2 / 2. It costs a little less, to win against an arm
 * together with excess. */
#define UPWIND_COST 0.49
/* A ghost is nearly free. Its cost only keeps it from being used where an arm would do. */
#define GHOST_COST 0.1
/* Excess below this share of the drift is no reason for longer arms: upwinding adds more. */
#define BESIDE_DRIFT 0.1
/* Nor is excess whose whole cost is below this. */
#define NEGLIGIBLE_COST 0.01
/* The other odd numbers in this file only break ties. */
/* No arm, and the kinds of column that have none. */
enum { NONE = -1, EXCESS = -2, UNMET = -3 };

typedef struct {
  int count;
  double entry[MOMENTS][MOST_COLUMNS], cost[MOST_COLUMNS];
  int target[MOST_COLUMNS], opposite[MOST_COLUMNS];
} Columns;

typedef struct {
  int column[MOMENTS];
  double inverse[MOMENTS][MOMENTS], level[MOMENTS];
  double nudge[MOMENTS]; /* How the levels move with a perturbation that prevents cycling. */
} Basis;

static inline void add(Columns *c, int rows, const double *entries, double cost, int target,
                       int opposite) {
  for (int r = 0; r < rows; r++) c->entry[r][c->count] = entries[r];
  c->cost[c->count] = cost, c->target[c->count] = target, c->opposite[c->count++] = opposite;
}

/* A factor near 1 that makes the optimum unique, so that the order of the nodes cannot matter. */
static inline double tie_breaker(const double *arm, int is_even) {
  static const double askew[] = {0.7913, 0.5347, 0.2971};
  const double along = dot(askew, arm), square = along * along / dot(arm, arm);
  return 1 + 4e-3 * square * square + (is_even ? 0 : copysign(1e-3 * square, along));
}

/* Columns for the outermost ring: each arm, and each pair of opposite arms, which is cheaper. */
static inline void add_ring(Columns *c, const Stencil *s) {
  for (int j = s->ring; j < s->count; j++) {
    const double *arm = s->arm[j], square = dot(arm, arm), cube = square * sqrt(square);
    double terms[MOMENTS];
    taylor_terms(arm, terms);
    add(c, MOMENTS, terms, cube * tie_breaker(arm, 0), s->node[j], NONE);
    for (int other = s->ring; other < j; other++) {
      if (fabs(arm[0] + s->arm[other][0]) > 1e-7) continue;
      double sum[D];
      for (int k = 0; k < D; k++) sum[k] = arm[k] + s->arm[other][k];
      if (dot(sum, sum) > 1e-14) continue;
      for (int r = 0; r < MOMENTS; r++) terms[r] = r < D ? 0 : 2 * terms[r];
      add(c, MOMENTS, terms, cube * tie_breaker(arm, 1), s->node[j], s->node[other]);
      break;
    }
  }
}

/* Columns for excess diffusion along each axis, and along the diagonals between two axes. */
static inline void add_excess(Columns *c, double cost) {
  for (int k = 0; k < D; k++)
    for (int l = 0; l < D; l++) {
      double along[D] = {0}, terms[MOMENTS];
      along[k] = 1, along[l] = k <= l ? 1 : -1;
      taylor_terms(along, terms);
      for (int r = 0; r < MOMENTS; r++) terms[r] *= r < D ? 0 : -2 / dot(along, along);
      add(c, MOMENTS, terms, cost * tie_breaker(along, 1), EXCESS, NONE);
    }
}

/* Pivot until no column lowers the cost. Only the first so many rows count. */
static inline __attribute__((always_inline)) void simplex(const Columns *c, Basis *b,
                                                          const int rows) {
  static _Thread_local double reduced[MOST_COLUMNS];
  for (int pivots = 0; pivots < 40 * MOMENTS; pivots++) {
    double price[MOMENTS] = {0}, scale = 1e3, least = 0;
    for (int i = 0; i < rows; i++)
      for (int r = 0; r < rows; r++) price[r] += c->cost[b->column[i]] * b->inverse[i][r];
    for (int r = 0; r < rows; r++) scale += fabs(price[r]);
#pragma omp simd reduction(min : least)
    for (int j = 0; j < c->count; j++) {
      double gain = c->cost[j];
      for (int r = 0; r < rows; r++) gain -= price[r] * c->entry[r][j];
      reduced[j] = gain, least = gain < least ? gain : least;
    }
    if (!(least < -1e-12 * scale)) return;
    int entering = 0, leaving = NONE;
    while (reduced[entering] != least) entering++;

    double rate[MOMENTS], largest = 0;
    for (int i = 0; i < rows; i++) {
      rate[i] = 0;
      for (int r = 0; r < rows; r++) rate[i] += b->inverse[i][r] * c->entry[r][entering];
      largest = fabs(rate[i]) > largest ? fabs(rate[i]) : largest;
    }
    double step = INFINITY;
    for (int i = 0; i < rows; i++) {
      const double ratio = (b->level[i] + 1e-14 * b->nudge[i]) / rate[i];
      if (rate[i] > 1e-7 * largest && ratio < step) step = ratio, leaving = i;
    }
    if (leaving == NONE) return;

    const double factor = 1 / rate[leaving];
    double row[MOMENTS];
    for (int r = 0; r < rows; r++) row[r] = b->inverse[leaving][r] * factor;
    const double level = b->level[leaving] * factor, nudge = b->nudge[leaving] * factor;
    rate[leaving] -= 1;
    for (int i = 0; i < rows; i++) {
      for (int r = 0; r < rows; r++) b->inverse[i][r] -= rate[i] * row[r];
      b->level[i] -= rate[i] * level, b->nudge[i] -= rate[i] * nudge;
    }
    b->column[leaving] = entering;
  }
}

/* Whether the arms so far give the diffusion, but for what upwinding the drift adds anyway. */
static inline int is_wide_enough(const Columns *c, const Basis *b, const double *wanted,
                                 double excess_cost) {
  double missed = 0;
  for (int i = 0; i < MOMENTS; i++) {
    const int kind = c->target[b->column[i]];
    missed += b->level[i] * (kind == EXCESS ? 1 : kind == UNMET ? UNMET_COST : 0);
  }
  for (int k = 0; k < D; k++) missed -= BESIDE_DRIFT * fabs(wanted[k]);
  return missed * excess_cost < NEGLIGIBLE_COST;
}

/* What the weights at any node depend on, and room to find them in.
 *
 * Node i has the ghosts first_ghost[i] to first_ghost[i + 1] - 1. Ghost g is the target size + g.
 */
typedef struct {
  long size;
  Graph graph;
  const double *widths, *ghost_direction;
  const int *first_ghost;
  Stencil stencil;
  Columns columns;
} Finder;

#define FINDER_ARGUMENTS                                                                         \
  long size, const int *first, const int *target, const double *offset, const double *spacing,   \
      const char *is_opaque, const double *widths, const int *first_ghost,                       \
      const double *ghost_direction

static inline Finder *new_finder(FINDER_ARGUMENTS) {
  Finder *f = malloc(sizeof(Finder));
  f->graph = (Graph){first, target, offset, spacing, is_opaque, calloc(size, sizeof(int))};
  f->size = size, f->widths = widths;
  f->first_ghost = first_ghost, f->ghost_direction = ghost_direction;
  return f;
}
#define NEW_FINDER \
  new_finder(size, first, target, offset, spacing, is_opaque, widths, first_ghost, ghost_direction)

static inline void free_finder(Finder *f) { free(f->graph.visit), free(f); }

/* The weights of one node, the share of its operator that they leave unmet, and the coefficients
 * that excess diffusion adds to it. */
typedef struct {
  int target[WIDTH];
  double weight[WIDTH], unmet, excess[MOMENTS];
} Weights;

/* Columns that upwind the drift: all the diffusion of such an arm is excess. */
static inline void add_upwind(Columns *c, const Stencil *s, int rows, const double *drift,
                              double excess_cost) {
  const double discount = rows == D ? ALONG_DRIFT / dot(drift, drift) : 0;
  for (int j = 0; j < s->count; j++) {
    double terms[MOMENTS] = {0};
    const double *arm = s->arm[j], along = dot(arm, drift);
    for (int k = 0; k < D; k++) terms[k] = arm[k];
    const double diffusion = dot(arm, arm) - discount * along * along;
    const double cost = UPWIND_COST * excess_cost * diffusion * tie_breaker(arm, 0);
    add(c, rows, terms, cost, s->node[j], NONE);
  }
}

/* Lengthen the unit along each fine axis until the diffusion is as even as it can be, but not
 * beyond the coarsest axis. A mixed derivative needs many fine spacings, and they are not far.
 */
static inline void suit_units(Stencil *s, const double *operator, long stride,
                              const double *widths) {
  double rate[D], least = INFINITY, coarsest = 0;
  int is_mixed = 0;
  for (int k = 0, r = D; k < D; k++)
    for (int l = k; l < D; l++, r++)
      if (k == l) rate[k] = fabs(operator[r * stride]) * s->unit[k] * s->unit[k];
      else is_mixed |= operator[r * stride] != 0;
  if (!is_mixed) return;
  for (int k = 0; k < D; k++)
    least = fmin(least, rate[k]), coarsest = fmax(coarsest, 1 / (s->unit[k] * widths[k]));
  for (int k = 0; k < D; k++) {
    const double fineness = 1 / (s->unit[k] * widths[k] * coarsest);
    const double factor = rate[k] > least ? fmax(sqrt(least / rate[k]), fineness) : 1;
    s->unit[k] *= factor, s->spacings[k] = 1 / factor;
    for (int j = 0; j < s->count; j++) s->arm[j][k] *= factor;
  }
}

/* The weights at a node for the operator whose coefficients lie a stride apart. */
static inline Weights find_weights(Finder *f, int node, const double *operator, long stride) {
  Weights result = {.unmet = 0};
  for (int j = 0; j < WIDTH; j++) result.target[j] = node;
  Stencil *s = &f->stencil;
  Columns *c = &f->columns;

  /* Put the operator into the stencil's units, with size 1. Without diffusion, D rows will do. */
  begin(&f->graph, s, node);
  if (ORDER == 2) suit_units(s, operator, stride, f->widths);
  double factors[MOMENTS], wanted[MOMENTS] = {0}, norm = 0, coarsest = 0;
  unit_factors(s, factors);
  int rows = D;
  for (int r = 0; r < COEFFICIENTS; r++) {
    wanted[r] = operator[r * stride] * factors[r];
    norm += fabs(wanted[r]);
    if (r >= D && wanted[r] != 0) rows = MOMENTS;
  }
  if (!(norm > 0 && norm < INFINITY)) return result;
  for (int r = 0; r < rows; r++) wanted[r] /= norm;
  for (int k = 0; k < D && rows > D; k++)
    coarsest = fmax(coarsest, 1 / (s->unit[k] * f->widths[k]));
  const double excess_cost = rows == D ? 1e3 : fmin(10 + EXCESS_COST / (coarsest * coarsest), 1e5);

  /* At first all of the operator is unmet. */
  Basis b;
  c->count = 0;
  for (int r = 0; r < rows; r++) {
    for (int q = 0; q < rows; q++) b.inverse[r][q] = q != r ? 0 : wanted[r] < 0 ? -1 : 1;
    b.column[r] = r, b.level[r] = fabs(wanted[r]), b.nudge[r] = 1 + 0.173 * r * r;
    add(c, rows, b.inverse[r], UNMET_COST * excess_cost * (1 + 0.013 * r), UNMET, NONE);
  }
  if (dot(wanted, wanted) > 1e-200) add_upwind(c, s, rows, wanted, excess_cost);
  for (int ghost = f->first_ghost[node]; ghost < f->first_ghost[node + 1]; ghost++) {
    double terms[MOMENTS] = {0};
    for (int k = 0; k < D; k++) terms[k] = f->ghost_direction[D * ghost + k] * s->unit[k];
    const double cost = GHOST_COST * sqrt(dot(terms, terms)) * tie_breaker(terms, 0);
    add(c, rows, terms, cost, f->size + ghost, NONE);
  }

  /* Solve, and add rings for as long as they may save excess diffusion. */
  if (ORDER == 1 || rows == D) {
    simplex(c, &b, D);
  } else {
    double reach[D];
    const double share = fmax(LEAST_REACH * coarsest, ROOT_REACH * sqrt(coarsest));
    for (int k = 0; k < D; k++) reach[k] = share * f->widths[k] * s->unit[k];
    add_excess(c, excess_cost);
    do {
      add_ring(c, s);
      simplex(c, &b, MOMENTS);
    } while (!is_wide_enough(c, &b, wanted, excess_cost) && widen(&f->graph, s, reach));
  }

  for (int i = 0, slot = 0; i < rows; i++) {
    const int j = b.column[i], ends[] = {c->target[j], c->opposite[j]};
    if (b.level[i] <= 1e-13) continue;
    if (c->target[j] == UNMET) result.unmet += b.level[i];
    for (int r = D; r < rows && c->target[j] == EXCESS; r++)
      result.excess[r] -= b.level[i] * c->entry[r][j] * norm / factors[r];
    for (int end = 0; end < 2 && ends[end] >= 0; end++, slot++)
      result.target[slot] = ends[end], result.weight[slot] = b.level[i] * norm;
  }
  return result;
}

/* Store a node's weights as column n of arrays (WIDTH, count). */
static inline void store(const Weights *found, long n, long count, int *targets, double *weights,
                         double *unmet) {
  for (int j = 0; j < WIDTH; j++)
    targets[j * count + n] = found->target[j], weights[j * count + n] = found->weight[j];
  unmet[n] = found->unmet;
}
