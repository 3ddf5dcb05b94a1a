/* The rates at which a chain moves, so that it has the drift b and the diffusion A.
   rates.py supplies the dimension D, and describes a node's row `frame`. */

#define PAIRS (D * (D + 1) / 2)
#define BASE 1024.0
/* A weight below this part of the trace is round-off. */
#define NO_WEIGHT 1e-10
#define WIDTH frame[D * D]
#define DIRECTIONS ((int)frame[D * D + 1])
#define CODES (frame + D * D + 2)

static inline double product(const double *A, const double *a, const double *b)
{
  double sum = 0;
  for (int k = 0; k < D * D; k++) sum += A[k] * a[k / D] * b[k % D];
  return sum;
}

/* Selling's algorithm: write A as a sum of weight v vᵀ, over integer vectors v. Return
   whether none of them is wider than `width`. */
static int selling(const double *A, double nil, double width, double *weights, double (*v)[3])
{
  double base[D + 1][3] = {{0}};
  for (int k = 0; k < D; k++) base[k][k] = 1, base[D][k] = -1;
  for (int turn = 0; turn < 4 * D * width; turn++) {
    int n = 0, obtuse = 1, narrow = 1;
    for (int i = 0; i < D && obtuse; i++)
      for (int j = i + 1; j <= D && obtuse; j++, n++) {
        const double *other[2] = {base[0], (double[3]){0, 0, 1}};
        weights[n] = -product(A, base[i], base[j]);
        obtuse = weights[n] >= -nil;
        for (int k = 0, m = 0; k <= D; k++)
          if (k != i && k != j) {
            other[m++] = base[k];
            for (int l = 0; l < D && !obtuse; l++) base[k][l] += (4 - D) * base[i][l];
          }
        for (int l = 0; l < D && !obtuse; l++) base[i][l] *= -1;
        if (weights[n] <= nil) weights[n] = 0;
        for (int l = 0; l < 3; l++) {
          v[n][l] = D == 1 ? !l : other[0][(l + 1) % 3] * other[1][(l + 2) % 3]
                                - other[0][(l + 2) % 3] * other[1][(l + 1) % 3];
          narrow &= weights[n] == 0 || fabs(v[n][l]) <= width;
        }
      }
    if (obtuse) return narrow;
  }
  return 0;
}

/* Decompose A in a node's frame. If that takes too wide a vector, add a little of the
   identity, as an artificial diffusion; 1/(4 width²) of the trace is enough in the plane. */
static void decompose(const double *frame, const double *A, double *weights, double (*v)[3])
{
  double B[D * D], trace = 0;
  for (int k = 0; k < D * D; k++) B[k] = product(A, frame + k / D * D, frame + k % D * D);
  for (int k = 0; k < D; k++) trace += B[k * (D + 1)];
  for (double more = trace / (64 * WIDTH * WIDTH); trace > 0 && more < trace * D; more *= 2) {
    if (selling(B, NO_WEIGHT * trace, WIDTH, weights, v)) return;
    for (int k = 0; k < D; k++) B[k * (D + 1)] += more;
  }
  for (int n = 0; n < PAIRS; n++) weights[n] = 0;
}

static inline double code(const double *v)
{
  return fabs(v[0] + BASE * (v[1] + BASE * v[2]));
}

/* The place of a vector among a node's directions: the axes, then ascending codes. */
static inline int slot(const double *frame, const double *v)
{
  const double wanted = code(v);
  int low = D, high = DIRECTIONS;
  for (int k = 0; k < D; k++)
    if (CODES[k] == wanted) return k;
  while (low < high) {
    const int middle = (low + high) / 2;
    if (CODES[middle] < wanted) low = middle + 1; else high = middle;
  }
  return low < DIRECTIONS && CODES[low] == wanted ? low : -1;
}

/* Return the sum of each rate times its difference, and add the rates to `rates`. Either
   array may be missing, and so may A. The 2 D first differences come before the second. */
static inline double generator(const double *frame, const double *b, const double *A,
                               const double *differences, double *rates)
{
  double sum = 0, weights[PAIRS], v[PAIRS][3];
#define MOVE(where, rate) { \
    if (differences) sum += (rate) * differences[where]; \
    if (rates) rates[where] += (rate); }
  /* Unrolled, and with both differences read, so that a scan of controls is vectorised. */
#pragma GCC unroll 3
  for (int k = 0; k < D; k++) {
    double along = 0;
#pragma GCC unroll 3
    for (int l = 0; l < D; l++) along += frame[k * D + l] * b[l];
    if (rates) rates[2 * k + (along < 0)] += fabs(along);
    if (!differences) continue;
    const double forward = differences[2 * k], backward = -differences[2 * k + 1];
    sum += along * (along < 0 ? backward : forward);
  }
  if (!A) return sum;
  decompose(frame, A, weights, v);
  for (int n = 0; n < PAIRS; n++) {
    if (weights[n] == 0) continue;
    const int place = slot(frame, v[n]);
    if (place >= 0) MOVE(2 * D + place, weights[n])
    /* A direction that no sampled control needed has a tiny weight: lump it on the axes. */
    else for (int k = 0; k < D; k++) MOVE(2 * D + k, weights[n] * v[n][k] * v[n][k]);
  }
#undef MOVE
  /* A NaN in A must show in the sum. */
  for (int k = 0; k < D * D; k++) sum += 0 * A[k];
  return sum;
}

void find_rates(long count, long stride, const double *frame, const double *b, const double *A, double *rates)
{
  for (long n = 0; n < count; n++, frame += stride)
    generator(frame, b + n * D, DIRECTIONS ? A + n * D * D : 0, 0, rates + n * (2 * D + DIRECTIONS));
}

void find_codes(long count, long stride, const double *frame, const double *A, double *codes)
{
  double weights[PAIRS], v[PAIRS][3];
  for (long n = 0; n < count; n++, frame += stride) {
    decompose(frame, A + n * D * D, weights, v);
    for (int k = 0; k < PAIRS; k++) codes[n * PAIRS + k] = weights[k] > 0 ? code(v[k]) : 0;
  }
}
