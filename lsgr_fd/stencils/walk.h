/* Follow rays through a mesh of simplices. node_set.py supplies the dimension D. */

#define CORNERS (D + 1)
/* A barycentric coordinate, or its rate, below this part of the largest is round-off. */
#define NIL 1e-9
/* No ray crosses more simplices, even in a mesh that coarsening has folded. */
#define MOST_CROSSINGS 1000

struct mesh {
  const int *simplices, *star_starts, *stars;
  const double *corners, *gradients, *units;
};

/* A point: its simplex, and its barycentric coordinates there. */
struct place {
  int simplex;
  double weights[CORNERS];
};

static inline double inner(const struct mesh *mesh, const double *a, const double *b)
{
  double sum = 0;
  for (int k = 0; k < D; k++) sum += a[k] * b[k] / (mesh->units[k] * mesh->units[k]);
  return sum;
}

/* Find the simplex that `way` points into from a point between these nodes, and the
   rates of its coordinates. Return 1 if there is one. If not, turn the ray as little as
   is needed to keep it inside, and return 0; or -1 if it points straight out. */
static int enter(const struct mesh *mesh, const int *nodes, const double *weights, int count,
                 const double *way, struct place *place, double *rates)
{
  double nearest = 0;
  for (int n = mesh->star_starts[nodes[0]]; n < mesh->star_starts[nodes[0] + 1]; n++) {
    const long s = mesh->stars[n];
    struct place here = {s, {0}};
    int found = 0, last = 0;
    for (int j = 0; j < CORNERS; j++)
      for (int i = 0; i < count; i++)
        if (mesh->simplices[s * CORNERS + j] == nodes[i]) here.weights[last = j] = weights[i], found++;
    if (found < count) continue;
    double rate[CORNERS], top = 0, turn = 0;
    for (int j = 0; j < CORNERS; j++) {
      rate[j] = 0;
      for (int k = 0; k < D; k++) rate[j] += mesh->gradients[(s * CORNERS + j) * D + k] * way[k];
      top = fmax(top, fabs(rate[j]));
    }
    for (int j = 0; j < CORNERS; j++)
      if (here.weights[j] == 0 && rate[j] < NIL * top)
        turn = fmax(turn, -rate[j]), rate[last] += rate[j], rate[j] = 0;
    double cosine = INFINITY;
    if (turn > NIL * top) {
      double turned[D] = {0};
      for (int j = 0; j < CORNERS; j++)
        for (int k = 0; k < D; k++)
          turned[k] += rate[j] * (mesh->corners[(s * CORNERS + j) * D + k]
                                  - mesh->corners[(s * CORNERS + last) * D + k]);
      cosine = inner(mesh, turned, way) / sqrt(inner(mesh, turned, turned) * inner(mesh, way, way));
    }
    if (cosine > nearest + NIL) {
      nearest = cosine, *place = here;
      for (int j = 0; j < CORNERS; j++) rates[j] = rate[j];
      if (cosine == INFINITY) return 1;
    }
  }
  return nearest > 0 ? 0 : -1;
}

/* Follow each ray to the time `reach`, to the boundary, or to the best face after
   `least_time`. That has the least variance / length² + (wavenumber length)², which are
   the errors of interpolation and of truncation in a second difference. Write the nodes
   round its end, their weights, and the first two moments of their offsets. */
void walk(long count, const int *starts, const double *ways, double least_time, double reach,
          const double *wavenumbers, const struct mesh *mesh, int *ends, double *end_weights, double *first, double *second)
{
  for (long r = 0; r < count; r++) {
    const double *way = ways + r * D, wavenumber = wavenumbers[r];
    int nodes[CORNERS] = {starts[r]}, support = 1;
    double weights[CORNERS] = {1}, travelled[D] = {0}, t = 0, least = INFINITY, rates[CORNERS];
    for (int j = 0; j < CORNERS; j++) ends[r * CORNERS + j] = starts[r];
    end_weights[r * CORNERS] = 1;
    for (int crossing = 0; crossing < MOST_CROSSINGS && inner(mesh, way, way) > 0; crossing++) {
      struct place at;
      const int free = enter(mesh, nodes, weights, support, way, &at, rates);
      if (free < 0 || (!free && crossing)) break;
      const double *corners = mesh->corners + (long)at.simplex * CORNERS * D;
      double step = reach - t, point[D] = {0}, offsets[CORNERS][D], moment = 0, sum = 0;
      for (int j = 0; j < CORNERS; j++)
        if (rates[j] < 0) step = fmin(step, -at.weights[j] / rates[j]);
      for (int j = 0; j < CORNERS; j++) {
        for (int k = 0; k < D; k++) point[k] += at.weights[j] * corners[j * D + k];
        at.weights[j] += step * rates[j];
        sum += at.weights[j] = at.weights[j] > NIL ? at.weights[j] : 0;
      }
      for (int j = 0; j < CORNERS; j++)
        for (int k = 0; k < D; k++) offsets[j][k] = travelled[k] + (corners[j * D + k] - point[k]);
      for (int k = 0; k < D; k++) travelled[k] = 0;
      support = 0, t += step;
      for (int j = 0; j < CORNERS; j++) {
        at.weights[j] /= sum;
        for (int k = 0; k < D; k++) travelled[k] += at.weights[j] * offsets[j][k];
        moment += at.weights[j] * inner(mesh, offsets[j], offsets[j]);
        if (at.weights[j] > 0)
          nodes[support] = mesh->simplices[(long)at.simplex * CORNERS + j], weights[support++] = at.weights[j];
      }
      const double square = inner(mesh, travelled, travelled), truncation = wavenumber * wavenumber * square;
      const double cost = wavenumber > 0 ? moment / square - 1 + truncation : 0;
      if (cost <= least) {
        least = t < least_time ? INFINITY : cost;
        for (int k = 0; k < D; k++) first[r * D + k] = travelled[k];
        for (int k = 0; k < D * D; k++) second[r * D * D + k] = 0;
        for (int j = 0; j < CORNERS; j++) {
          ends[r * CORNERS + j] = mesh->simplices[(long)at.simplex * CORNERS + j];
          end_weights[r * CORNERS + j] = at.weights[j];
          for (int k = 0; k < D * D; k++)
            second[r * D * D + k] += at.weights[j] * offsets[j][k / D] * offsets[j][k % D];
        }
      }
      if (!free || t >= reach * (1 - NIL) || (wavenumber > 0 && truncation >= least * (1 - NIL) - NIL)) break;
    }
  }
}
