/* Neighbours and interpolation on a tensor grid, by arithmetic on the indices of its lines.
   D is the dimension. Nodes have their global numbers. */

/* A part of a spacing below this is round-off. */
#define NIL 1e-9

/* A periodic axis has as many cells as nodes, and one more line. */
struct grid {
  const long *shape, *cells;
  const int *nodes;
  const double *units, *lines[D];
};
#define PERIODIC(k) (grid->cells[k] == grid->shape[k])

/* Write the D + 1 nodes and the weights of linear interpolation at a point of the grid's box.
   From the cell's lowest corner, they step along the axes in the order of descending
   fractions. Return the variance of that, in units of the domain. */
static inline double interpolate(const struct grid *grid, const double *y, int *ends, double *weights)
{
  long index[D];
  int order[D];
  double fractions[D], variance = 0;
  for (int k = 0; k < D; k++) {
    const double *line = grid->lines[k];
    long low = 0;
    for (long size = grid->cells[k]; size > 1; size -= size / 2) low += line[low + size / 2] <= y[k] ? size / 2 : 0;
    const double h = line[low + 1] - line[low], part = (y[k] - line[low]) / h;
    index[k] = low, fractions[k] = part < NIL ? 0 : part > 1 - NIL ? 1 : part;
    variance += fractions[k] * (1 - fractions[k]) * (h / grid->units[k]) * (h / grid->units[k]);
    int j = k;
    for (; j && fractions[order[j - 1]] < fractions[k]; j--) order[j] = order[j - 1];
    order[j] = k;
  }
  for (int j = 0; j <= D; j++) {
    long flat = 0;
    for (int k = 0; k < D; k++) flat = flat * grid->shape[k] + (index[k] < grid->shape[k] ? index[k] : 0);
    ends[j] = grid->nodes[flat];
    weights[j] = (j ? fractions[order[j - 1]] : 1) - (j < D ? fractions[order[j]] : 0);
    if (j < D) index[order[j]]++;
  }
  return variance;
}

void locate(long count, const double *points, const struct grid *grid, int *ends, double *weights)
{
  for (long n = 0; n < count; n++) interpolate(grid, points + n * D, ends + n * (D + 1), weights + n * (D + 1));
}

/* The distance along the axis k from the line i to that m further on, round any period. */
static inline double distance(const struct grid *grid, int k, long i, long m)
{
  const double *line = grid->lines[k];
  double turns = 0;
  for (m += i; m < 0; m += grid->cells[k]) turns--;
  for (; m > grid->cells[k]; m -= grid->cells[k]) turns++;
  return line[m] - line[i] + turns * grid->units[k];
}

/* The neighbour of each of these flat indices along a way, as in `NodeSet.follow`. It is some
   whole number of lines on along one axis, and is interpolated unless a node is there. The best
   has the least variance / length² + (wavenumber length)². A side cuts it short. */
void neighbours(long count, const int *starts, const struct grid *grid, const double *ways, const double *wavenumbers,
                const double *times, int *ends, double *weights, double *offsets)
{
  for (long r = 0; r < count; r++, ends += D + 1, weights += D + 1, offsets += D) {
    long index[D], steps[D];
    double way[D], square = 0, last = times[1], least = INFINITY;
    for (long k = D - 1, flat = starts[r]; k >= 0; flat /= grid->shape[k--]) index[k] = flat % grid->shape[k];
    for (int k = 0; k < D; k++) {
      way[k] = ways[r * D + k], steps[k] = way[k] < 0 ? -1 : 1;
      square += way[k] * way[k] / (grid->units[k] * grid->units[k]);
    }
    for (int k = 0; k < D; k++)
      if (way[k] * way[k] <= NIL * NIL * square * grid->units[k] * grid->units[k]) way[k] = 0;
      else if (!PERIODIC(k)) {
        const double room = (grid->lines[k][way[k] > 0 ? grid->cells[k] : 0] - grid->lines[k][index[k]]) / way[k];
        last = room < last ? room : last;
      }
    for (int j = 0; j <= D; j++) ends[j] = grid->nodes[starts[r]], weights[j] = !j;
    for (int goes = square > 0 && last > 0; goes;) {
      const double wavenumber = wavenumbers[r];
      double t = last, next[D], y[D];
      for (int k = 0; k < D && wavenumber; k++)
        if ((next[k] = way[k] ? distance(grid, k, index[k], steps[k]) / way[k] : INFINITY) < t) t = next[k];
      for (int k = 0; k < D && wavenumber; k++)
        if (next[k] < t * (1 + NIL)) steps[k] += way[k] < 0 ? -1 : 1;
      if (t >= last * (1 - NIL)) t = last, goes = 0;
      for (int k = 0; k < D; k++) {
        y[k] = grid->lines[k][index[k]] + t * way[k];
        if (PERIODIC(k)) y[k] -= grid->units[k] * floor((y[k] - grid->lines[k][0]) / grid->units[k]);
      }
      int nodes[D + 1];
      double shares[D + 1];
      const double length2 = t * t * square, truncation = wavenumber * wavenumber * length2;
      const double cost = interpolate(grid, y, nodes, shares) / length2 + truncation;
      if (cost <= least) {
        least = t < times[0] ? INFINITY : cost;
        for (int j = 0; j <= D; j++) ends[j] = nodes[j], weights[j] = shares[j];
        for (int k = 0; k < D; k++) offsets[k] = t * way[k];
      }
      goes &= truncation < least * (1 - NIL) - NIL;
    }
  }
}
