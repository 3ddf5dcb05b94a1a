/* Follow rays through a mesh of simplices that is no tensor grid. D is the
   dimension. Nodes have their global numbers. */

#define CORNERS (D + 1)
/* A barycentric coordinate, or its rate, below this part of the largest is round-off. */
#define NIL 1e-9
/* No ray crosses more simplices, even in a mesh that coarsening has folded. */
#define MOST_CROSSINGS 1000

/* The rays x + t way, and for each the nodes round its end, their weights, and the mean
   of their offsets. A ray goes to the time `reach`, to the boundary, or to the
   best face after `least_time`. */
struct rays {
  const double *ways, *wavenumbers, *units, *times;
  int *ends;
  double *weights, *offsets;
};
#define LEAST_TIME rays->times[0]
#define REACH rays->times[1]

/* How far a ray has come, with the least cost of a face so far, and the nodes between
   which it is. It is all that another rank needs to go on. */
struct progress {
  double crossings, t, least, travelled[D], support, nodes[CORNERS], weights[CORNERS];
};

static inline double inner(const struct rays *rays, const double *a, const double *b)
{
  double sum = 0;
  for (int k = 0; k < D; k++) sum += a[k] * b[k] / (rays->units[k] * rays->units[k]);
  return sum;
}

/* Take the ray r to a point of a simplex, and return whether it should go on. The best
   face has the least variance / length² + (wavenumber length)², which are the errors of
   interpolation and of truncation in a second difference. */
static inline int arrive(const struct rays *rays, long r, struct progress *ray, const int *nodes,
                         const double *weights, double (*offsets)[D])
{
  const double wavenumber = rays->wavenumbers[r];
  double moment = 0;
  for (int k = 0; k < D; k++) ray->travelled[k] = 0;
  for (int j = 0; j < CORNERS; j++) {
    for (int k = 0; k < D; k++) ray->travelled[k] += weights[j] * offsets[j][k];
    moment += weights[j] * inner(rays, offsets[j], offsets[j]);
  }
  const double square = inner(rays, ray->travelled, ray->travelled), truncation = wavenumber * wavenumber * square;
  const double cost = wavenumber > 0 ? moment / square - 1 + truncation : 0;
  if (cost <= ray->least) {
    ray->least = ray->t < LEAST_TIME ? INFINITY : cost;
    for (int k = 0; k < D; k++) rays->offsets[r * D + k] = ray->travelled[k];
    for (int j = 0; j < CORNERS; j++)
      rays->ends[r * CORNERS + j] = nodes[j], rays->weights[r * CORNERS + j] = weights[j];
  }
  const int too_long = wavenumber > 0 && truncation >= ray->least * (1 - NIL) - NIL;
  return ++ray->crossings < MOST_CROSSINGS && ray->t < REACH * (1 - NIL) && !too_long;
}

/* The simplices round this rank's nodes, whose numbers run from owned[0] to owned[1]. */
struct mesh {
  const int *owned, *simplices, *star_starts, *stars;
  const double *corners, *gradients;
};

/* A point: its simplex, and its barycentric coordinates there. */
struct place {
  int simplex;
  double weights[CORNERS];
};

/* Find the simplex round this rank's `node` that the ray r points into, and the rates of
   its coordinates. Return 1 if there is one. If not, turn the ray as little as is needed
   to keep it inside, and return 0; or -1 if it points straight out. */
static int enter(const struct mesh *mesh, const struct rays *rays, long r, const struct progress *ray,
                 int node, struct place *place, double *rates)
{
  const double *way = rays->ways + r * D;
  double nearest = 0;
  for (int n = mesh->star_starts[node]; n < mesh->star_starts[node + 1]; n++) {
    const long s = mesh->stars[n];
    struct place here = {s, {0}};
    int found = 0, last = 0;
    for (int j = 0; j < CORNERS; j++)
      for (int i = 0; i < ray->support; i++)
        if (mesh->simplices[s * CORNERS + j] == ray->nodes[i]) here.weights[last = j] = ray->weights[i], found++;
    if (found < ray->support) continue;
    double rate[CORNERS], top = 0, turn = 0;
    for (int j = 0; j < CORNERS; j++) {
      rate[j] = 0;
      for (int k = 0; k < D; k++) rate[j] += mesh->gradients[(s * CORNERS + j) * D + k] * way[k];
      if (fabs(rate[j]) > top) top = fabs(rate[j]);
    }
    for (int j = 0; j < CORNERS; j++)
      if (here.weights[j] == 0 && rate[j] < NIL * top)
        turn = -rate[j] > turn ? -rate[j] : turn, rate[last] += rate[j], rate[j] = 0;
    double cosine = INFINITY;
    if (turn > NIL * top) {
      double turned[D] = {0};
      for (int j = 0; j < CORNERS; j++)
        for (int k = 0; k < D; k++)
          turned[k] += rate[j] * (mesh->corners[(s * CORNERS + j) * D + k]
                                  - mesh->corners[(s * CORNERS + last) * D + k]);
      cosine = inner(rays, turned, way) / sqrt(inner(rays, turned, turned) * inner(rays, way, way));
    }
    if (cosine > nearest + NIL) {
      nearest = cosine, *place = here;
      for (int j = 0; j < CORNERS; j++) rates[j] = rate[j];
      if (cosine == INFINITY) return 1;
    }
  }
  return nearest > 0 ? 0 : -1;
}

/* Follow rays from the nodes `starts`, or else on from where they are `resumed`. One that
   comes between nodes of other ranks alone is paused. Write the rows and the progress of
   those, and return their number. */
int walk(long count, const int *starts, const struct progress *resumed, const struct mesh *mesh,
              const struct rays *rays, int *paused_rows, struct progress *paused)
{
  int pauses = 0;
  for (long r = 0; r < count; r++) {
    struct progress ray = {.least = INFINITY, .support = 1, .weights = {1}};
    if (starts) ray.nodes[0] = starts[r], rays->weights[r * CORNERS] = 1; else ray = resumed[r];
    for (int j = 0; starts && j < CORNERS; j++) rays->ends[r * CORNERS + j] = starts[r];
    for (int goes = inner(rays, rays->ways + r * D, rays->ways + r * D) > 0; goes;) {
      int node = -1, support = 0;
      for (int i = 0; i < ray.support; i++)
        if (mesh->owned[0] <= ray.nodes[i] && ray.nodes[i] < mesh->owned[1]) node = ray.nodes[i] - mesh->owned[0];
      if (node < 0) {
        paused_rows[pauses] = r, paused[pauses++] = ray;
        break;
      }
      struct place at;
      double rates[CORNERS];
      goes = enter(mesh, rays, r, &ray, node, &at, rates);
      if (goes < 0 || (!goes && ray.crossings)) break;
      const double *corners = mesh->corners + (long)at.simplex * CORNERS * D;
      const int *nodes = mesh->simplices + (long)at.simplex * CORNERS;
      double step = REACH - ray.t, point[D] = {0}, offsets[CORNERS][D], sum = 0;
      for (int j = 0; j < CORNERS; j++)
        if (rates[j] < 0 && -at.weights[j] / rates[j] < step) step = -at.weights[j] / rates[j];
      for (int j = 0; j < CORNERS; j++) {
        for (int k = 0; k < D; k++) point[k] += at.weights[j] * corners[j * D + k];
        at.weights[j] += step * rates[j];
        sum += at.weights[j] = at.weights[j] > NIL ? at.weights[j] : 0;
      }
      for (int j = 0; j < CORNERS; j++) {
        for (int k = 0; k < D; k++) offsets[j][k] = ray.travelled[k] + (corners[j * D + k] - point[k]);
        at.weights[j] /= sum;
        if (at.weights[j] > 0) ray.nodes[support] = nodes[j], ray.weights[support++] = at.weights[j];
      }
      ray.support = support, ray.t += step;
      goes &= arrive(rays, r, &ray, nodes, at.weights, offsets);
    }
  }
  return pauses;
}
