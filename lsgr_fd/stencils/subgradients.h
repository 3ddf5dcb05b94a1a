/* The discrete subgradient of u at a node x, after Oliker and Prussner. D is the
   dimension.

   Each neighbour x + y gives a half-space of slopes p, and their intersection is

       P(t) = {p : p·y + t lift <= rise for every neighbour},

   with rise = u(x + y) - u(x) and lift = |y|^2 / 2. So P(t) is the subgradient of
   u - t |. - x|^2 / 2. A side's condition on the slope is a half-space with no lift. */

#include <stdlib.h>

/* A half-space cuts only if it does so by more than this part of the largest rise. */
#define ROUND_OFF 1e-13
/* The objective of the simplex method is tilted by this, so that no pivot is degenerate. */
#define TILT 1e-7
/* A polytope is cut from a box that is this many times the size of the largest slope. */
#define BOX 1e2
/* The volume is matched to this relative error, where round-off allows. */
#define TOLERANCE 1e-11
/* A pivot or a multiplier below this is round-off, and so is a shift below this part of
   the largest rise. */
#define NIL 1e-10
/* No loop comes near this many steps, unless round-off makes it cycle. */
#define MOST_STEPS 100
/* A simple polytope has fewer than 2 vertices for each face, and as many more while it is
   being cut. */
#define MOST_VERTICES(arms) (4 * ((arms) + 2 * D))

/* A half-space, with |y|^2 and the derivative by its rise. `to` is the neighbour, or
   -1 - k for the side that the frame's kth vector leaves through. */
struct arm { double y[D], lift, rise, square, rate; int to; };

/* A vertex of a simple polytope lies on D planes: arms, or the box's, which are negative. */
struct vertex { double p[D], excess; int planes[D]; };

static inline double inner(const double *a, const double *b, int size)
{
  double sum = 0;
  for (int k = 0; k < size; k++) sum += a[k] * b[k];
  return sum;
}

/* Find the largest t for which P(t) has a point p, by the dual simplex method. Write
   z = (p, t), and as the arms' rates the multipliers, which are the derivatives of t. */
static void highest_paraboloid(struct arm *arms, int count, double scale, double *z)
{
  /* The first basis is z <= far in each component; inverse[i] is dz/d(bound i). */
  double inverse[D + 1][D + 1] = {{0}}, bounds[D + 1], objective[D + 1];
  int basis[D + 1];
  for (int i = 0; i <= D; i++) {
    inverse[i][i] = 1, bounds[i] = scale / TILT, basis[i] = -1;
    objective[i] = i < D ? TILT * sqrt(i + 2.5) : 1;
  }
  for (int step = 0;; step++) {
    for (int k = 0; k <= D; k++) {
      z[k] = 0;
      for (int i = 0; i <= D; i++) z[k] += inverse[i][k] * bounds[i];
    }
    int enters = -1, leaves = -1;
    double worst = ROUND_OFF * scale, least = INFINITY, parts[D + 1];
    for (int j = 0; j < count; j++) {
      const double excess = inner(arms[j].y, z, D) + arms[j].lift * z[D] - arms[j].rise;
      if (excess > worst * arms[j].square && j != basis[0] && j != basis[1] && j != basis[D - 1] && j != basis[D])
        worst = excess / arms[j].square, enters = j;
    }
    if (enters < 0 || step == MOST_STEPS) break;
    for (int i = 0; i <= D; i++) {
      parts[i] = inner(arms[enters].y, inverse[i], D) + arms[enters].lift * inverse[i][D];
      const double ratio = inner(objective, inverse[i], D + 1) / parts[i];
      if (parts[i] > NIL && ratio < least) least = ratio, leaves = i;
    }
    if (leaves < 0) break;
    for (int k = 0; k <= D; k++) {
      inverse[leaves][k] /= parts[leaves];
      for (int i = 0; i <= D; i++)
        if (i != leaves) inverse[i][k] -= parts[i] * inverse[leaves][k];
    }
    basis[leaves] = enters, bounds[leaves] = arms[enters].rise;
  }
  for (int i = 0; i <= D; i++)
    if (basis[i] >= 0 && inverse[i][D] > 0) arms[basis[i]].rate = inverse[i][D];
}

/* Return whether two vertices end one edge, and write the D - 1 planes that they share. */
static inline int share_an_edge(const struct vertex *a, const struct vertex *b, int *planes)
{
  int count = 0;
  for (int i = 0; i < D; i++)
    for (int j = 0; j < D; j++)
      if (a->planes[i] == b->planes[j]) planes[count++] = a->planes[i];
  return count == D - 1;
}

/* Cut a polytope down to p·y <= bound, the plane j. Return its new number of vertices. */
static int cut(struct vertex *vertices, int size, const double *y, double bound, int j, double slack)
{
  int end = size, kept = 0;
  for (int a = 0; a < size; a++) vertices[a].excess = inner(vertices[a].p, y, D) - bound;
  for (int a = 0; a < size; a++)
    for (int b = 0; vertices[a].excess > slack && b < size && end < MOST_VERTICES(j + 1); b++)
      if (vertices[b].excess <= slack && share_an_edge(vertices + a, vertices + b, vertices[end].planes)) {
        const double inside = fmin(vertices[b].excess, 0), part = inside / (inside - vertices[a].excess);
        for (int k = 0; k < D; k++)
          vertices[end].p[k] = vertices[b].p[k] + part * (vertices[a].p[k] - vertices[b].p[k]);
        vertices[end++].planes[D - 1] = j;
      }
  if (end == size) return size;
  for (int a = 0; a < end; a++)
    if (a >= size || vertices[a].excess <= slack) vertices[kept++] = vertices[a];
  return kept;
}

/* Add to each arm's rate the measure of its face of a polytope. */
static void measure_facets(const struct vertex *vertices, int size, struct arm *arms)
{
  int planes[D];
  for (int a = 0; a < size; a++) {
    if (D == 1 && vertices[a].planes[0] >= 0) arms[vertices[a].planes[0]].rate = 1;
    for (int b = 0; D > 1 && b < a; b++)
      for (int i = 0, edge = share_an_edge(vertices + a, vertices + b, planes); edge && i < D - 1; i++) {
        if (planes[i] < 0) continue;
        double e[3] = {0}, f[3] = {0, 0, 2};
        for (int k = 0; k < D; k++) e[k] = vertices[b].p[k] - vertices[a].p[k];
        /* In 3D a face is a fan of triangles from its first vertex. */
        for (const struct vertex *c = vertices; D == 3; c++)
          if (c->planes[0] == planes[i] || c->planes[1] == planes[i] || c->planes[D - 1] == planes[i]) {
            for (int k = 0; k < D; k++) f[k] = c->p[k] - vertices[a].p[k];
            break;
          }
        const double n[3] = {e[1] * f[2] - e[2] * f[1], e[2] * f[0] - e[0] * f[2], e[0] * f[1] - e[1] * f[0]};
        arms[planes[i]].rate += sqrt(inner(n, n, 3)) / 2;
      }
  }
}

/* Return the volume of P(-s), which holds 0. Write its derivative by s, and as each arm's
   rate that by the rise. */
static double volume(struct arm *arms, int count, struct vertex *vertices, double s, double *slope)
{
  double steepest = 0, radius = INFINITY, sum = 0;
  int size = 1 << D;
  for (int j = 0; j < count; j++) {
    const double bound = arms[j].rise + s * arms[j].lift;
    if (bound * bound > steepest * arms[j].square) steepest = bound * bound / arms[j].square;
    arms[j].rate = 0;
  }
  steepest = sqrt(steepest);
  for (int a = 0; a < size; a++)
    for (int k = 0; k < D; k++) {
      vertices[a].p[k] = (a >> k & 1 ? BOX : -BOX) * steepest;
      vertices[a].planes[k] = 2 * (k - D) + (a >> k & 1);
    }
  for (int j = 0; j < count; j++) {
    const double bound = arms[j].rise + s * arms[j].lift;
    if (bound * bound >= radius * arms[j].square) continue;
    size = cut(vertices, size, arms[j].y, bound, j, ROUND_OFF * steepest * arms[j].square);
    radius = 0;
    for (int a = 0; a < size; a++) {
      const double square = inner(vertices[a].p, vertices[a].p, D);
      if (square > radius) radius = square;
    }
  }
  measure_facets(vertices, size, arms);
  *slope = 0;
  for (int j = 0; j < count; j++)
    if (arms[j].rate > 0) {
      arms[j].rate /= sqrt(arms[j].square);
      sum += arms[j].rate * (arms[j].rise + s * arms[j].lift) / D;
      *slope += arms[j].rate * arms[j].lift;
    }
  return sum;
}

/* Return the s at which P(-s) has this volume, and write the derivatives as `volume`
   does. The volume is about a power of s, so this is Newton's method for their
   logarithms, within a bracket. */
static double matching_shift(struct arm *arms, int count, struct vertex *vertices, double mass,
                             double scale, double *slope)
{
  double s = fmax(pow(mass, 1.0 / D), NIL * scale), low = 0, high = INFINITY;
  for (int step = 0;; step++) {
    const double found = volume(arms, count, vertices, s, slope);
    const double next = s * pow(mass / found, 1 / fmax(s * *slope / found, 1));
    const int lost = s <= NIL * scale && next < s;
    if (lost || !(fabs(next - s) > TOLERANCE * s + ROUND_OFF * scale) || step == MOST_STEPS) return next;
    *(found < mass ? &low : &high) = s;
    s = fmax(next > low && next < high ? next : sqrt(low * high), NIL * scale);
  }
}

/* What `Subgradients` knows of the nodes; see there. */
struct stencil {
  long width, far_count;
  const int *neighbours, *far;
  const double *x, *periods, *curvatures, *outward;
};

/* Load the arms of the node n, in units of the shortest, h. Return their number. */
static int load(const struct stencil *stencil, long n, long far_count, const double *u,
                const double *outward_rises, struct arm *arms, double *h)
{
  int count = 0;
  double least = INFINITY;
  for (long j = -D; j < stencil->width + far_count; j++) {
    struct arm *arm = arms + count;
    arm->to = j < 0 ? j : j < stencil->width ? stencil->neighbours[n * stencil->width + j]
                                            : stencil->far[j - stencil->width];
    arm->rise = j < 0 ? outward_rises[n * D - 1 - j] : u[arm->to] - u[n];
    for (int k = 0; k < D; k++) {
      double y = j < 0 ? stencil->outward[(n * D - 1 - j) * D + k] : stencil->x[(long)arm->to * D + k] - stencil->x[n * D + k];
      if (stencil->periods[k]) y -= round(y);
      if (j >= 0) arm->rise += stencil->curvatures[k] * y * y / 2;
      arm->y[k] = y;
    }
    arm->square = inner(arm->y, arm->y, D), arm->lift = j < 0 ? 0 : arm->square / 2, arm->rate = 0;
    /* The node itself pads the table, and a frame's vector may leave through no side. */
    if (!(arm->square > 0)) continue;
    if (arm->square < least) least = arm->square;
    count++;
  }
  *h = sqrt(least);
  for (struct arm *arm = arms; arm < arms + count; arm++) {
    for (int k = 0; k < D; k++) arm->y[k] *= 1 / *h;
    arm->lift *= 1 / least, arm->rise *= 1 / least, arm->square *= 1 / least;
  }
  return count;
}

/* Write the volume of these nodes' Voronoi cells. That is P(-1) if every rise is 0. */
void cells(long count, const int *nodes, const struct stencil *stencil, const double *zeros, double *volumes)
{
  struct arm *arms = malloc((stencil->width + D) * sizeof *arms);
  struct vertex *vertices = malloc((MOST_VERTICES(stencil->width + D) + 1) * sizeof *vertices);
  for (long r = 0; r < count; r++) {
    double h, slope;
    const int size = load(stencil, nodes[r], 0, zeros, zeros, arms, &h);
    for (int j = 0; j < size; j++) arms[j].rise = 0;
    volumes[nodes[r]] = volume(arms, size, vertices, 1, &slope) * pow(h, D);
  }
  free(arms), free(vertices);
}

/* For each of these nodes, write the largest t for which P(t) has the volume `masses`.
   The `far` neighbours count only where `flat`. Write the derivatives of t by the mass and
   by the outward rises, and as a row of a sparse matrix those by the neighbours' u.
   With `from_zero`, where P(0) has more than that volume, write Newton's step from t = 0. */
void shifts(long count, const int *nodes, const struct stencil *stencil, const double *u,
            const double *outward_rises, const double *masses, const char *flat, long from_zero,
            double *t, double *by_mass, double *by_outward, int *lengths, int *columns, double *rates)
{
  const long most = stencil->width + stencil->far_count + D;
  struct arm *arms = malloc(most * sizeof *arms);
  struct vertex *vertices = malloc((MOST_VERTICES(most) + 1) * sizeof *vertices);
  for (long r = 0; r < count; r++) {
    const long n = nodes[r];
    double h, z[D + 1], scale = 1e-100, slope = 1;
    const int size = load(stencil, n, flat[n] ? stencil->far_count : 0, u, outward_rises, arms, &h);
    for (int j = 0; j < size; j++)
      if (fabs(arms[j].rise) > scale * arms[j].square) scale = fabs(arms[j].rise) / arms[j].square;
    highest_paraboloid(arms, size, scale, z);
    t[n] = z[D];
    if (masses[n] > 0) {
      /* Measure p and t from z. */
      for (struct arm *arm = arms; arm < arms + size; arm++)
        arm->rise = fmax(arm->rise - inner(arm->y, z, D) - arm->lift * z[D], 0);
      const double mass = masses[n] / pow(h, D);
      const double own = from_zero && z[D] > NIL * scale ? volume(arms, size, vertices, z[D], &slope) : 0;
      t[n] = own > mass ? (own - mass) / slope : z[D] - matching_shift(arms, size, vertices, mass, scale, &slope);
      by_mass[n] = -1 / (slope * pow(h, D));
    }
    for (const struct arm *arm = arms; arm < arms + size; arm++) {
      const double rate = arm->rate / (slope * h * h);
      if (arm->to < 0) by_outward[n * D - 1 - arm->to] = rate;
      else if (arm->rate * arm->square > ROUND_OFF * slope) lengths[n]++, *columns++ = arm->to, *rates++ = rate;
    }
  }
  free(arms), free(vertices);
}
