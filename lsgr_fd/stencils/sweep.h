/* A nonlinear Gauss–Seidel sweep, forwards and then backwards. It finds a change of u, with
   the other regimes and the other ranks' nodes held fixed. */

#include "kernel.h"

/* A node's `width` differences, whose columns are global. Each changes by
   Σ weights × change, less `own` times the node's change. */
struct part {
  long width;
  const double *own, *start;
  const int *starts, *columns;
  const double *weights;
  /* The kernel reads them here, by site. */
  double *values;
};

/* The equation is value + rest − shift × change = 0, for a change between the bounds. */
struct row { double u, rest, shift, scale, lower, upper; };

/* A site's u goes to its `states`, and the kernel writes (value, merit, c, ..., rates) to
   its row of `found`. */
struct site { double *states; long state_size; const double *found; long found_size, first_rate; };

void sweep(long sites, const long *node, long first, long count, const struct kernel *kernel, const struct site *at,
           long kinds, const struct part *parts, const struct row *rows, double *change)
{
  for (long visit = 0; visit < 2 * sites; visit++) {
    const long s = visit < sites ? visit : 2 * sites - 1 - visit, n = node[s];
    const struct row *row = rows + n;
    if (row->lower == row->upper) continue;
    for (const struct part *of = parts; of < parts + kinds; of++)
      for (long k = 0, i = n * of->width; k < of->width; k++, i++) {
        double sum = -of->own[i] * change[n];
        for (int entry = of->starts[i]; entry < of->starts[i + 1]; entry++) {
          const long j = of->columns[entry] - first;
          if (0 <= j && j < count) sum += of->weights[entry] * change[j];
        }
        of->values[s * of->width + k] = of->start[i] + sum;
      }
    at->states[s * at->state_size] = row->u + change[n];
    apply(kernel, s, 1);
    const double *found = at->found + s * at->found_size, *rate = found + at->first_rate;
    double slope = found[2] + row->shift;
    for (const struct part *of = parts; of < parts + kinds; of++)
      for (long i = n * of->width; i < (n + 1) * of->width; i++) slope += *rate++ * of->own[i];
    /* One step of Newton's. A control that all but rests would make that too long. */
    const double next = change[n] + (found[0] + row->rest - row->shift * change[n]) / fmax(slope, row->scale);
    if (isfinite(next)) change[n] = fmin(fmax(next, row->lower), row->upper);
  }
}
