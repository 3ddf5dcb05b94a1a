/* Follow rays through a web of simplices. web.py supplies the dimension D. */

#include <math.h>

#define CORNERS (D + 1)
/* A barycentric coordinate, or its rate, below this part of the largest is round-off. */
#define NIL 1e-9
/* No ray crosses more simplices, even in a web that coarsening has folded. */
#define MOST_CROSSINGS 1000

struct web {
  const int *simplices, *star_starts, *stars;
  const double *corners, *gradients, *units;
};

/* A point: its simplex, and its barycentric coordinates there. */
struct place {
  int simplex;
  double weights[CORNERS];
};

static inline double inner(const struct web *web, const double *a, const double *b)
{
  double sum = 0;
  for (int k = 0; k < D; k++) sum += a[k] * b[k] / (web->units[k] * web->units[k]);
  return sum;
}

/* Find the simplex that `way` points into from a point between these nodes, and the
   rates of its coordinates. Return 1 if there is one. If not, turn the ray as little as
   is needed to keep it inside, and return 0; or -1 if it points straight out. */
static int enter(const struct web *web, const int *nodes, const double *weights, int count,
                 const double *way, struct place *place, double *rates)
{
  double nearest = 0;
  for (int n = web->star_starts[nodes[0]]; n < web->star_starts[nodes[0] + 1]; n++) {
    const long s = web->stars[n];
    struct place here = {s, {0}};
    int found = 0, last = 0;
    for (int j = 0; j < CORNERS; j++)
      for (int i = 0; i < count; i++)
        if (web->simplices[s * CORNERS + j] == nodes[i]) here.weights[last = j] = weights[i], found++;
    if (found < count) continue;
    double rate[CORNERS], top = 0, turn = 0;
    for (int j = 0; j < CORNERS; j++) {
      rate[j] = 0;
      for (int k = 0; k < D; k++) rate[j] += web->gradients[(s * CORNERS + j) * D + k] * way[k];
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
          turned[k] += rate[j] * (web->corners[(s * CORNERS + j) * D + k]
                                  - web->corners[(s * CORNERS + last) * D + k]);
      cosine = inner(web, turned, way) / sqrt(inner(web, turned, turned) * inner(web, way, way));
    }
    if (cosine > nearest + NIL) {
      nearest = cosine, *place = here;
      for (int j = 0; j < CORNERS; j++) rates[j] = rate[j];
      if (cosine == INFINITY) return 1;
    }
  }
  return nearest > 0 ? 0 : -1;
}

/* Follow each ray to the time `reach`, to the boundary, or to the face after the time
   `soonest` at which blur / length² + (wave length)² is least. Write the nodes round
   its end, their weights, and the first two moments of their offsets from its start. */
void walk(long count, const int *starts, const double *ways, double soonest, double reach,
          const double *waves, const struct web *web, int *ends, double *end_weights, double *first, double *second)
{
  for (long r = 0; r < count; r++) {
    const double *way = ways + r * D, wave = waves[r];
    int nodes[CORNERS] = {starts[r]}, support = 1;
    double weights[CORNERS] = {1}, gone[D] = {0}, t = 0, least = INFINITY, rates[CORNERS];
    for (int j = 0; j < CORNERS; j++) ends[r * CORNERS + j] = starts[r];
    end_weights[r * CORNERS] = 1;
    for (int crossing = 0; crossing < MOST_CROSSINGS && inner(web, way, way) > 0; crossing++) {
      struct place at;
      const int free = enter(web, nodes, weights, support, way, &at, rates);
      if (free < 0 || (!free && crossing)) break;
      const double *corners = web->corners + (long)at.simplex * CORNERS * D;
      double step = reach - t, point[D] = {0}, offsets[CORNERS][D], blur = 0, sum = 0;
      for (int j = 0; j < CORNERS; j++)
        if (rates[j] < 0) step = fmin(step, -at.weights[j] / rates[j]);
      for (int j = 0; j < CORNERS; j++) {
        for (int k = 0; k < D; k++) point[k] += at.weights[j] * corners[j * D + k];
        at.weights[j] += step * rates[j];
        sum += at.weights[j] = at.weights[j] > NIL ? at.weights[j] : 0;
      }
      for (int j = 0; j < CORNERS; j++)
        for (int k = 0; k < D; k++) offsets[j][k] = gone[k] + (corners[j * D + k] - point[k]);
      for (int k = 0; k < D; k++) gone[k] = 0;
      support = 0, t += step;
      for (int j = 0; j < CORNERS; j++) {
        at.weights[j] /= sum;
        for (int k = 0; k < D; k++) gone[k] += at.weights[j] * offsets[j][k];
        blur += at.weights[j] * inner(web, offsets[j], offsets[j]);
        if (at.weights[j] > 0)
          nodes[support] = web->simplices[(long)at.simplex * CORNERS + j], weights[support++] = at.weights[j];
      }
      const double square = inner(web, gone, gone), far = wave * wave * square;
      const double cost = wave > 0 ? blur / square - 1 + far : 0;
      if (cost <= least) {
        least = t < soonest ? INFINITY : cost;
        for (int k = 0; k < D; k++) first[r * D + k] = gone[k];
        for (int k = 0; k < D * D; k++) second[r * D * D + k] = 0;
        for (int j = 0; j < CORNERS; j++) {
          ends[r * CORNERS + j] = web->simplices[(long)at.simplex * CORNERS + j];
          end_weights[r * CORNERS + j] = at.weights[j];
          for (int k = 0; k < D * D; k++)
            second[r * D * D + k] += at.weights[j] * offsets[j][k / D] * offsets[j][k % D];
        }
      }
      if (!free || t >= reach * (1 - NIL) || (wave > 0 && far >= least * (1 - NIL) - NIL)) break;
    }
  }
}
