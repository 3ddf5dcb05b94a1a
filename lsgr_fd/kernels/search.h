/* Maximise objective(at, a) over a control set. search.py supplies that function, the
   number of SIDES, and the table `set` that `ControlSet.table` describes. A game has one
   copy of this file for each player. */

#define SAMPLES ((int)at->set[0])
#define lo (at->set + 1)
#define hi (lo + SIDES)
#define periodic (hi + SIDES)
#define count (periodic + SIDES)
#define discrete (count + SIDES)
#define grid (discrete + SIDES)

/* Unlike the library's, these are inlined. They too pass over a NaN. */
#define fmax(a, b) larger(a, b)
#define fmin(a, b) (-larger(-(a), -(b)))
static inline double larger(double a, double b)
{
  return b > a || a != a ? b : a;
}

static double value_of(Point at, const double *a)
{
  return objective(at, a, 0, 0, IGNORE);
}

static inline void copy(double *to, const double *from)
{
  for (int i = 0; i < SIDES; i++) to[i] = from[i];
}

#ifdef CONTINUOUS

#define TOLERANCE 1e-7 /* in grid spacings */
/* A control that is not known to DIGITS of its own size is sought again on a grid that
   is ZOOM times as wide. So the width of the set does not limit the accuracy. */
#define DIGITS 1e-4
#define ZOOM 1e-5
/* Differences over PROBE spacings find a smooth maximum to about its square. A second difference of
   KINK times the samples' is no smooth one. */
#define PROBE 1e-3
#define KINK 20
/* Against the drop from the best sample to the next: round-off, and a tie. */
#define ROUND_OFF 1e-14
#define TIE 1e-10
#define PEAKS (SIDES == 1 ? SAMPLES : 6) /* for each choice on the discrete sides */

static inline double spacing(Point at, int i)
{
  return count[i] > 1 && !discrete[i] ? (hi[i] - lo[i]) / (count[i] - !periodic[i]) : 0;
}

/* Set b to a + t way, within the set. */
static inline void shift(Point at, const double *a, const double *way, double t, double *b)
{
  for (int i = 0; i < SIDES; i++) {
    b[i] = a[i] + t * way[i];
    if (b[i] < lo[i] || b[i] > hi[i]) {
      const double period = hi[i] - lo[i];
      if (periodic[i]) b[i] -= period * floor((b[i] - lo[i]) / period);
      else b[i] = b[i] < lo[i] ? lo[i] : hi[i];
    }
  }
}

static inline double along(Point at, const double *a, const double *way, double t, double *b)
{
  shift(at, a, way, t, b);
  return value_of(at, b);
}

/* Move a to a maximum on a + t way, |t| <= reach, and return its value. The bracket
   left < t < right shrinks by parabolic steps, or by golden sections where those lag. */
static double ascend(Point at, double *a, double value, const double *way, double reach)
{
  double left = -reach, right = reach, t = 0, b[SIDES];
  for (int i = 0; i < SIDES; i++)
    if (way[i] != 0 && !periodic[i]) {
      const double p = (lo[i] - a[i]) / way[i], q = (hi[i] - a[i]) / way[i];
      left = fmax(left, fmin(p, q));
      right = fmin(right, fmax(p, q));
    }
  double fl = left < 0 ? along(at, a, way, left, b) : value;
  double fr = right > 0 ? along(at, a, way, right, b) : value;
  if (fl > value && fl >= fr) right = 0, fr = value, t = left, value = fl;
  else if (fr > value) left = 0, fl = value, t = right, value = fr;

  /* The second and third best points so far, and the last two steps. */
  double t2 = left, f2 = fl, t3 = right, f3 = fr, last = INFINITY, before = INFINITY;
  for (int n = 0; n < 80 && right - left > 3 * TOLERANCE; n++) {
    const double longer = right - t > t - left ? right - t : left - t;
    const double p = (t - t2) * (value - f3), q = (t - t3) * (value - f2);
    double step = ((t - t3) * q - (t - t2) * p) / (2 * (p - q));
    if (t == left || t == right) step = 0;
    else if (!(t + step > left && t + step < right && fabs(step) < before / 2))
      step = 0.381966 * longer;
    if (fabs(step) < TOLERANCE) step = copysign(TOLERANCE, longer);
    before = last, last = fabs(step);
    const double s = t + step, f = along(at, a, way, s, b);
    if (f > value) {
      if (step > 0) left = t; else right = t;
      if (t2 != t) t3 = t2, f3 = f2;
      t2 = t, f2 = value, t = s, value = f;
    } else {
      if (step > 0) right = s; else left = s;
      if (f >= f2) t3 = t2, f3 = f2, t2 = s, f2 = f;
      else t3 = s, f3 = f;
      /* Equal values: round-off has taken over, or the top is flat. */
      if (f == value && last < 1e3 * TOLERANCE) break;
    }
  }
  if (t != 0) along(at, a, way, t, b), copy(a, b);
  return value;
}

/* The difference a - b on side i, the short way round, in grid spacings. */
static inline double offset(Point at, const double *a, const double *b, int i)
{
  if (count[i] == 1) return 0;
  if (discrete[i]) return a[i] == b[i] ? 0 : INFINITY;
  const double gap = a[i] - b[i], period = hi[i] - lo[i];
  return (periodic[i] ? gap - period * rint(gap / period) : gap) / spacing(at, i);
}

static inline double distance(Point at, const double *a, const double *b)
{
  double most = 0;
  for (int i = 0; i < SIDES; i++) most = fmax(most, fabs(offset(at, a, b, i)));
  return most;
}

/* Move a to a local maximum: along each side in turn, then along the line through the
   ends of the last two sweeps, which follows a slanted ridge. */
static double sweeps(Point at, double *a, double value, double noise, double zoom)
{
  double anchor[SIDES], way[SIDES];
  for (int sweep = 0; sweep < 60; sweep++) {
    const double start = value;
    double from[SIDES];
    copy(from, a);
    for (int side = 0; side < SIDES; side++) {
      for (int i = 0; i < SIDES; i++) way[i] = i == side ? zoom * spacing(at, i) : 0;
      if (spacing(at, side)) value = ascend(at, a, value, way, 1);
    }
    if (SIDES == 1 ? distance(at, a, from) < 0.99 * zoom : !(value > start + noise)) break;
    const double length = sweep && SIDES > 1 ? distance(at, a, anchor) : 0;
    for (int i = 0; i < SIDES && length > 0; i++)
      way[i] = offset(at, a, anchor, i) * zoom * spacing(at, i) / length;
    copy(anchor, a);
    if (length > 0) value = ascend(at, a, value, way, 3);
  }
  return value;
}

/* Move a single control to a smooth maximum inside its interval by Newton's method, and
   return whether that was found. `drop` is the fall from there over about a spacing. */
static int by_parabolas(Point at, double *a, double *value, double drop)
{
  const double way = spacing(at, 0);
  for (int n = 0; n < 3; n++) {
    if (!periodic[0] && fmin(a[0] - lo[0], hi[0] - a[0]) < PROBE * way) break;
    double b;
    const double fl = along(at, a, &way, -PROBE, &b), fr = along(at, a, &way, PROBE, &b);
    const double bend = 2 * *value - fl - fr, step = PROBE * (fr - fl) / (2 * bend);
    if (!(bend > 0 && bend < KINK * PROBE * PROBE * drop && fabs(step) < 1)) break;
    const double f = fabs(step) < TOLERANCE ? *value : along(at, a, &way, step, &b);
    if (f > *value) *value = f, a[0] = b;
    else if (fabs(step) > 1e2 * TOLERANCE) break;
    if (fabs(step) < PROBE) return TOLERANCE * way <= DIGITS * fabs(a[0]);
  }
  return 0;
}

static double climb(Point at, double *a, double value, double drop)
{
  if (SIDES == 1 && by_parabolas(at, a, &value, drop)) return value;
  const double noise = ROUND_OFF * drop;
  for (double zoom = 1;; zoom *= ZOOM) {
    const double start = value;
    value = sweeps(at, a, value, noise * zoom * zoom, zoom);
    int rough = 0;
    for (int i = 0; i < SIDES; i++)
      rough |= a[i] != lo[i] && a[i] != hi[i]
        && TOLERANCE * zoom * spacing(at, i) > DIGITS * fabs(a[i]);
    if (!rough || (zoom < 1 && !(value > start))) return value;
  }
}

static inline int is_peak(Point at, const double *values, int j)
{
  for (int i = SIDES - 1, stride = 1; i >= 0; stride *= (int)count[i--]) {
    const int n = count[i], k = SIDES == 1 ? j : j / stride % n;
    if (discrete[i]) continue;
    if ((k > 0 || periodic[i]) && values[j + (k ? -1 : n - 1) * stride] >= values[j]) return 0;
    if ((k < n - 1 || periodic[i]) && values[j + (k < n - 1 ? 1 : -k) * stride] > values[j]) return 0;
  }
  return 1;
}

#endif

/* Overwrite the warm start a with the global maximiser. The warm start wins a tie, or
   else the lower control, so that it does not jump between equally good branches.
   `values` has room for 2 + KEPT numbers for each sample, and the `first` point
   leaves there what the others share. Return the maximum, and its round-off. */
static struct maximum search(Point at, double *a, double *restrict values, int first)
{
  const int samples = SAMPLES;
  double *restrict kept = values + 2 * samples, highest = -INFINITY;
  for (int j = 0; j < samples && first; j++) objective(at, grid + j * SIDES, kept + j, samples, WRITE);
  /* Nested searches share their scratch space, so they must take turns. */
  if (at->nested)
    for (int j = 0; j < samples; j++) values[j] = value_of(at, grid + j * SIDES);
  else
#pragma omp simd
    for (int j = 0; j < samples; j++) values[j] = objective(at, grid + j * SIDES, kept + j, samples, READ);
  int top = 0;
  for (int j = 0; j < samples; j++)
    if (values[j] > highest) highest = values[top = j];
#ifdef CONTINUOUS
  /* The set may have changed since the warm start was found. */
  for (int i = 0; i < SIDES; i++) a[i] = a[i] < lo[i] ? lo[i] : a[i] > hi[i] ? hi[i] : a[i];
  int choices = 1;
  for (int i = SIDES - 1, stride = 1; i >= 0; stride *= (int)count[i--])
    if (discrete[i]) {
      int k = count[i] - 1;
      while (k && grid[k * stride * SIDES + i] != a[i]) k--;
      if (a[i] == a[i]) a[i] = grid[k * stride * SIDES + i];
      choices *= count[i];
    }
  double best = a[0] == a[0] ? value_of(at, a) : -INFINITY, least = INFINITY;
  /* The scale of round-off: the drop from the top to the samples just below it. */
  for (int side = -1; side <= 1; side += 2) {
    const double value = values[(top + SAMPLES + side) % SAMPLES];
    if (value > -INFINITY) least = fmin(least, value);
  }
  const double drop = fmax(values[top] - least, 0);
  double warm[SIDES], b[SIDES];
  if (best > -INFINITY) best = climb(at, a, best, drop);
  const double warm_value = best;
  copy(warm, a);

  int *peaks = (int *)(values + SAMPLES), found = 0;
  const int in_a_row = SIDES == 1 && !discrete[0];
  for (int j = 0; j < samples; j++) {
    /* Most samples are on a slope, and this is the fastest way to pass over them. */
    while (in_a_row && j && j < samples - 1 && !(values[j] > values[j - 1] && values[j] >= values[j + 1])) j++;
    if (j == top || is_peak(at, values, j)) {
      int n = found++;
      for (; n > 0 && values[peaks[n - 1]] < values[j]; n--) peaks[n] = peaks[n - 1];
      peaks[n] = j;
    }
  }
  for (int n = 0; n < found && n < choices * PEAKS; n++) {
    copy(b, grid + peaks[n] * SIDES);
    double value = values[peaks[n]];
    if (warm_value > -INFINITY && warm_value >= value && distance(at, b, warm) < 1) continue;
    if (value > -INFINITY) value = climb(at, b, value, drop);
    const double tie = TIE * drop;
    if (best == -INFINITY || value > best + tie
        || (warm_value == -INFINITY && value > best - tie && b[0] < a[0]))
      best = value, copy(a, b);
  }
  return (struct maximum){best, ROUND_OFF * (drop + fabs(best))};
#else
  const struct maximum exact = {highest, 0};
  for (int j = top; j < SAMPLES && values[top] > -INFINITY; j++) {
    int warm = values[j] == values[top];
    for (int i = 0; i < SIDES; i++) warm &= a[i] == grid[j * SIDES + i];
    if (warm) return exact;
  }
  copy(a, grid + top * SIDES);
  return exact;
#endif
}

#undef SIDES
#undef CONTINUOUS
#undef fmax
#undef fmin
#undef lo
#undef hi
#undef periodic
#undef count
#undef discrete
#undef grid
