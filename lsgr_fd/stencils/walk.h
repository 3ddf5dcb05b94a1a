/* Follow rays through a tensor grid, or through a mesh of simplices. node_set.py supplies
   the dimension D. Nodes have their global numbers. */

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
  double *weights, *first;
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
    for (int k = 0; k < D; k++) rays->first[r * D + k] = ray->travelled[k];
    for (int j = 0; j < CORNERS; j++)
      rays->ends[r * CORNERS + j] = nodes[j], rays->weights[r * CORNERS + j] = weights[j];
  }
  const int too_long = wavenumber > 0 && truncation >= ray->least * (1 - NIL) - NIL;
  return ++ray->crossings < MOST_CROSSINGS && ray->t < REACH * (1 - NIL) && !too_long;
}

static inline void stay(const struct rays *rays, long r, int node)
{
  for (int j = 0; j < CORNERS; j++) rays->ends[r * CORNERS + j] = node;
  rays->weights[r * CORNERS] = 1;
}

/* A tensor grid. A periodic axis has as many cells as nodes, and one more line. */
struct grid {
  const long *shape, *cells;
  const int *nodes;
  const double *lines[D];
};

/* Find Kuhn's simplex for a point at these fractions of a cell. From the lowest corner,
   its vertices step along the axes in the `order` of descending fractions. */
static inline void kuhn(const struct grid *grid, const long *cell, const double *fractions,
                        int *order, int *nodes, double *weights)
{
  long place[D];
  for (int k = 0; k < D; k++) {
    int j = k;
    for (; j && fractions[order[j - 1]] < fractions[k]; j--) order[j] = order[j - 1];
    order[j] = k, place[k] = cell[k];
  }
  for (int j = 0; j < CORNERS; j++) {
    long flat = 0;
    for (int k = 0; k < D; k++) flat = flat * grid->shape[k] + (place[k] < grid->shape[k] ? place[k] : 0);
    nodes[j] = grid->nodes[flat];
    weights[j] = (j ? fractions[order[j - 1]] : 1) - (j < D ? fractions[order[j]] : 0);
    if (j < D) place[order[j]]++;
  }
}

/* Write the nodes and the weights of linear interpolation at points of the grid's box. */
void locate(long count, const double *points, const struct grid *grid, int *ends, double *weights)
{
  for (long n = 0; n < count; n++) {
    long cell[D];
    double fractions[D];
    int order[D];
    for (int k = 0; k < D; k++) {
      const double y = points[n * D + k], *line = grid->lines[k];
      long low = 0;
      for (long size = grid->cells[k]; size > 1; size -= size / 2) low += line[low + size / 2] <= y ? size / 2 : 0;
      cell[k] = low, fractions[k] = (y - line[low]) / (line[low + 1] - line[low]);
    }
    kuhn(grid, cell, fractions, order, ends + n * CORNERS, weights + n * CORNERS);
  }
}

/* Follow rays from these places in `grid->nodes`. The faces of Kuhn's simplices are where
   a fraction is 0 or 1, or equals another. */
void walk_grid(long count, const int *starts, const struct grid *grid, const struct rays *rays)
{
  for (long r = 0; r < count; r++) {
    const double *way = rays->ways + r * D;
    struct progress ray = {.least = INFINITY};
    /* `corner` is the offset of the cell's lowest corner. */
    double fractions[D] = {0}, corner[D] = {0};
    long cell[D];
    for (long k = D - 1, flat = starts[r]; k >= 0; flat /= grid->shape[k--]) cell[k] = flat % grid->shape[k];
    stay(rays, r, grid->nodes[starts[r]]);
    for (int goes = 1; goes;) {
      double rates[D], widths[D], top = 0, step = REACH - ray.t;
      int moves = 0;
      for (int k = 0; k < D; k++) {
        const double *line = grid->lines[k];
        const long cells = grid->cells[k], wraps = cells == grid->shape[k];
        if (fractions[k] == 1 && way[k] > 0 && (wraps || cell[k] + 1 < cells))
          corner[k] += line[cell[k] + 1] - line[cell[k]], cell[k] = (cell[k] + 1) % cells, fractions[k] = 0;
        else if (cell[k] == cells || (fractions[k] == 0 && way[k] < 0 && (wraps || cell[k])))
          cell[k] = (cell[k] ? cell[k] : cells) - 1, corner[k] -= line[cell[k] + 1] - line[cell[k]], fractions[k] = 1;
        widths[k] = line[cell[k] + 1] - line[cell[k]], rates[k] = way[k] / widths[k];
        if (fabs(rates[k]) > top) top = fabs(rates[k]);
      }
      for (int k = 0; k < D; k++) {
        const double room = (rates[k] > 0) - fractions[k];
        if (fabs(rates[k]) <= NIL * top) rates[k] = 0;
        /* A ray that points out is turned along the boundary, for one crossing. */
        else if (room == 0) rates[k] = 0, goes = 0;
        else if (moves = 1, room / rates[k] < step) step = room / rates[k];
      }
      if (!moves || (!goes && ray.crossings)) break;
      for (int k = 0; k < D; k++)
        for (int l = 0; l < k; l++) {
          const double gap = fractions[k] - fractions[l], closing = rates[l] - rates[k];
          if (gap * closing > 0 && gap / closing < step) step = gap / closing;
        }
      for (int k = 0; k < D; k++) fractions[k] += step * rates[k];
      int order[D], nodes[CORNERS];
      double weights[CORNERS], offsets[CORNERS][D], sum = 0, tails[CORNERS];
      kuhn(grid, cell, fractions, order, nodes, weights);
      for (int j = D; j >= 0; j--) tails[j] = sum += weights[j] = weights[j] > NIL ? weights[j] : 0;
      for (int j = 0; j < CORNERS; j++) {
        weights[j] /= sum;
        for (int k = 0; k < D; k++) offsets[j][k] = j ? offsets[j - 1][k] : corner[k];
        if (j) offsets[j][order[j - 1]] += widths[order[j - 1]], fractions[order[j - 1]] = tails[j] / sum;
      }
      ray.t += step;
      goes &= arrive(rays, r, &ray, nodes, weights, offsets);
    }
  }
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
int walk_mesh(long count, const int *starts, const struct progress *resumed, const struct mesh *mesh,
              const struct rays *rays, int *paused_rows, struct progress *paused)
{
  int pauses = 0;
  for (long r = 0; r < count; r++) {
    struct progress ray = {.least = INFINITY, .support = 1, .weights = {1}};
    if (starts) stay(rays, r, ray.nodes[0] = starts[r]); else ray = resumed[r];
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
