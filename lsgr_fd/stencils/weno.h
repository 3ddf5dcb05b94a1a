/* One step of Euler's explicit method on a slab of a tensor grid, with fifth-order WENO
   derivatives. D is the dimension, and slab.py describes the tables. Arrays of u are
   padded with GHOSTS nodes at each end of each axis. */

#include <float.h>
#include "kernel.h"

#define GHOSTS 3
/* So many nodes are worked on at once, which stay in the fastest cache. */
#define BLOCK 256
/* The rows of a block: u; the forward and the backward derivative along each axis; and
   the inverse spacings. */
#define FORWARD(k) (block + (1 + (k)) * BLOCK)
#define BACKWARD(k) (block + (1 + D + (k)) * BLOCK)
#define PER_LENGTH(k) (block + (1 + 2 * D + (k)) * BLOCK)
/* Changes of the slope below this part of a typical one count as smooth. */
#define SMOOTH 1e-6
/* Beside a side, a third difference of 1 / KINK of the last three first ones is a kink's.
   A wave of twelve spacings has less. */
#define KINK 8
#define INLINE static inline __attribute__((always_inline))

INLINE double square(double a) { return a * a; }
/* These pass on a NaN in b, and pass over one in a. */
INLINE double least(double a, double b) { return a < b ? a : b; }
INLINE double most(double a, double b) { return a > b ? a : b; }

/* `below` and `above` are the places of the grid's first and last line, if the slab has
   ghosts beyond them, or else −1. An axis `wraps` if it is periodic and all on this rank. */
struct axis { long size, stride, wraps, below, above; const double *table; };

/* What WENO adds to a one-sided difference, given the changes a, b, c, d between five
   successive ones, of which it is the third. The filter holds that within the `cap`. */
INLINE double correction(double a, double b, double c, double d, const double *t, long m,
                         double smooth, double cap)
{
  /* Jiang and Shu's measures of roughness, in the weights of WENO-Z. */
  const double r0 = smooth + 13. / 3 * square(b - a) + square(3 * b - a), s0 = square(r0);
  const double r1 = smooth + 13. / 3 * square(c - b) + square(b + c), s1 = square(r1);
  const double r2 = smooth + 13. / 3 * square(d - c) + square(3 * c - d), s2 = square(r2);
  const double rough = square(r0 - r2);
  const double w0 = t[0] * (s0 + rough) * (s1 * s2);
  const double w1 = t[m] * (s1 + rough) * (s0 * s2);
  const double w2 = t[2 * m] * (s2 + rough) * (s0 * s1);
  const double sum = w0 * (t[3 * m] * a + t[4 * m] * b) + w1 * (t[5 * m] * b + t[6 * m] * c)
                   + w2 * (t[7 * m] * c + t[8 * m] * d);
  return least(cap, most(-cap, sum / (w0 + w1 + w2)));
}

/* The derivatives along one axis at `count` successive nodes. The axis has the `stride` in
   u, and its `table` has rows of length m, along which those nodes move if `along`. The
   weights have the twelfth power of the chords, which are therefore in units of `slope`. */
INLINE void derivatives(long count, const double *restrict u, long stride,
                        const double *restrict table, long m, int along, double slope, double cap,
                        double *restrict forward, double *restrict backward, double *restrict per_length)
{
  const double unit = 1 / slope, smooth = square(SMOOTH);
#pragma omp simd
  for (long j = 0; j < count; j++) {
    const double *t = table + along * j;
#define CHORD(i) ((u[j + (i + 1) * stride] - u[j + (i) * stride]) * (t[i] * unit))
    const double a = CHORD(-3), b = CHORD(-2), c = CHORD(-1), d = CHORD(0), e = CHORD(1), f = CHORD(2);
    const double behind = c + correction(b - a, c - b, d - c, e - d, t + m, m, smooth, cap);
    const double ahead = d - correction(f - e, e - d, d - c, c - b, t + 10 * m, m, smooth, cap);
    forward[j] = ahead * slope, backward[j] = behind * slope;
    per_length[j] = most(t[-1], t[0]);
  }
}

/* Continue `count` lines, `apart` in u, by some `layers` past their ends u[0]. t[i * way] is
   1/h going in. Where a line is smooth, that is by its cubic. Beside a kink it is by a parabola,
   whose curvature is the lesser of the last two, or 0 if they differ in sign. */
INLINE void extrapolate(double *u, long count, long apart, long inward, const double *t, long way, long layers)
{
  /* With fewer layers, a nearer ghost overwrites those that the slab has no room for. */
  const long two = least(2, layers) * inward, three = least(3, layers) * inward;
  const double h = 1 / t[0], second = h + 1 / t[way], third = second + 1 / t[2 * way];
#pragma omp simd
  for (long j = 0; j < count; j++) {
    double *v = u + j * apart;
#define SLOPE(i) ((v[(i + 1) * inward] - v[i * inward]) * t[i * way])
    const double a = (SLOPE(1) - SLOPE(0)) / second, b = (SLOPE(2) - SLOPE(1)) / (third - h);
    const double size = fabs(SLOPE(0)) + fabs(SLOPE(1)) + fabs(SLOPE(2));
    const double kink = KINK * (b - a) * second / most(size, DBL_MIN), trust = 1 / (1 + square(square(kink)));
    const double lesser = most(least(a, b), least(most(a, b), 0));
    const double square_term = lesser + trust * (a - lesser), cubic_term = trust * (b - a) / third;
#define GHOST(i) (v[0] - i * h * (SLOPE(0) - (i + 1) * h * (square_term - (i * h + second) * cubic_term)))
    const double near = GHOST(1), middle = GHOST(2), far = GHOST(3);
    v[-three] = far, v[-two] = middle, v[-inward] = near;
  }
}

/* Fill the ghosts that no other rank owns. */
void extend(const struct axis *axes, double *u)
{
  for (int k = 0; k < D; k++) {
    const struct axis a = axes[k];
    const long size = axes[0].size * axes[0].stride, period = (a.size - 2 * GHOSTS) * a.stride;
    /* The lines along the last axis are evenly apart; along another, those of a plane are. */
    const long count = k < D - 1 ? a.stride : size / a.size, apart = k < D - 1 ? 1 : a.size;
    for (double *v = u; v < u + size; v += count * a.size) {
      if (a.below >= 0) extrapolate(v + a.below * a.stride, count, apart, a.stride, a.table + a.below, 1, a.below);
      if (a.above >= 0)
        extrapolate(v + a.above * a.stride, count, apart, -a.stride, a.table + a.above - 1, -1, a.size - 1 - a.above);
      for (long i = 0; i < GHOSTS && a.wraps; i++) {
        double *low = v + (GHOSTS - 1 - i) * a.stride, *high = v + (GHOSTS + i) * a.stride + period;
        for (long j = 0; j < count * apart; j += apart) low[j] = low[j + period], high[j] = high[j - period];
      }
    }
  }
}

struct equation {
  /* It takes the `block` to the rows (value, rate) that are `found`. */
  const struct kernel *kernel;
  double *block;
  const double (*found)[2];
  /* The rows (node, 2 × axis + whether it is the upper end), which ascend to a node beyond
     the last; and for each the (q, k) of the outward derivative q − ku. */
  const long (*sides)[2];
  const double (*conditions)[2];
  /* By axis, the domain's extent; and the filter's cap, over the typical slope. */
  const double *extents, *caps;
};

/* Return where an own node is in u, and set its place along each axis. */
INLINE long locate(const struct axis *axes, long node, long *places)
{
  long at = 0;
  for (int k = D - 1; k >= 0; node /= axes[k--].size - 2 * GHOSTS)
    at += (places[k] = GHOSTS + node % (axes[k].size - 2 * GHOSTS)) * axes[k].stride;
  return at;
}

/* Set out = u + dt H(u), within the rows (lower, upper) of any `bounds`, and add the change
   times a `weight` to `sum`. The typical slope is `scale` over the extent. `report` gets the
   largest rate, out, −out, slope × extent and half-difference × spacing; and 1 for a NaN. */
void euler(const struct axis *axes, const struct equation *e, const double (*bounds)[2], double *u,
           double *restrict out, double *restrict sum, double *report, double dt, double scale, double weight)
{
  const long row = axes[D - 1].size - 2 * GHOSTS, whole_rows = row && row < BLOCK ? BLOCK / row * row : BLOCK;
  double *block = e->block, rate = 0, top = -INFINITY, bottom = INFINITY, rise = 0, jump = 0, nan = 0;
  long nodes = 1, side = 0, places[D];
  extend(axes, u);
  for (int k = 0; k < D; k++) nodes *= axes[k].size - 2 * GHOSTS;
  for (long first = 0, count; first < nodes; first += count) {
    count = least(nodes - first, whole_rows);
    /* The block's nodes from j on, which are a `run` in u from `at` on. */
#define EACH_RUN \
    for (long j = 0, at, run; j < count && (at = locate(axes, first + j, places), \
         run = least(count - j, GHOSTS + row - places[D - 1])); j += run)
#define DERIVATIVES(k, along) \
    derivatives(run, u + at, along ? 1 : axes[k].stride, axes[k].table + places[k], axes[k].size, along, \
                scale / e->extents[k], e->caps[k], FORWARD(k) + j, BACKWARD(k) + j, PER_LENGTH(k) + j)
    EACH_RUN {
      for (long i = 0; i < run; i++) block[j + i] = u[at + i];
      for (int k = 0; k < D - 1; k++) DERIVATIVES(k, 0);
      DERIVATIVES(D - 1, 1);
    }
    for (int k = 0; k < D; k++)
#pragma omp simd reduction(max : jump, rise)
      for (long j = 0; j < count; j++) {
        jump = most(fabs(FORWARD(k)[j] - BACKWARD(k)[j]) / (2 * PER_LENGTH(k)[j]), jump);
        rise = most(most(fabs(FORWARD(k)[j]), fabs(BACKWARD(k)[j])) * e->extents[k], rise);
      }
    for (; e->sides[side][0] < first + count; side++) {
      const long j = e->sides[side][0] - first, k = e->sides[side][1] / 2;
      const double *qk = e->conditions[side], outward = qk[0] - qk[1] * block[j];
      if (e->sides[side][1] % 2) FORWARD(k)[j] = outward; else BACKWARD(k)[j] = -outward;
      PER_LENGTH(k)[j] = most(PER_LENGTH(k)[j], qk[1]);
    }
    apply(e->kernel, first, count);
    double *restrict new = FORWARD(0), *restrict rates = BACKWARD(0);
#pragma omp simd
    for (long j = 0; j < count; j++) new[j] = block[j] + dt * e->found[j][0], rates[j] = e->found[j][1];
#pragma omp simd
    for (long j = 0; j < (bounds ? count : 0); j++) {
      const double lower = bounds[first + j][0], upper = bounds[first + j][1];
      new[j] = lower == upper ? lower : least(upper, most(lower, new[j]));
      rates[j] = lower == upper ? 0 : rates[j];
    }
#pragma omp simd reduction(max : rate, top) reduction(min : bottom) reduction(+ : nan)
    for (long j = 0; j < count; j++) {
      rate = most(rates[j], rate), top = most(new[j], top), bottom = least(new[j], bottom);
      sum[first + j] += weight * (new[j] - block[j]), nan += 0 * new[j];
    }
    EACH_RUN for (long i = 0; i < run; i++) out[at + i] = new[j + i];
  }
  report[0] = rate, report[1] = top, report[2] = -bottom, report[3] = rise, report[4] = jump;
  report[5] = nan != 0;
}
