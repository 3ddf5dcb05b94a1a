/* The rates of the second differences that give a chain the diffusion A. A node has the
   dual basis of its frame, and a row `directions`, which directions.py describes. D is the dimension. */

#define PAIRS (D * (D + 1) / 2)
#define BASE 1024.0
/* A weight below this part of the trace is round-off. */
#define NO_WEIGHT 1e-10
#define WIDTH directions[0]
#define DIRECTIONS ((int)directions[1])
#define CODES (directions + 2)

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
static void decompose(const double *duals, const double *directions, const double *A, double *weights, double (*v)[3])
{
  double B[D * D], trace = 0;
  for (int k = 0; k < D * D; k++) B[k] = product(A, duals + k / D * D, duals + k % D * D);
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
static inline int slot(const double *directions, const double *v)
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

/* Return the discrete A:D²u, given the second differences, and write their rates. Either
   array may be missing. */
static inline double diffusion(const double *duals, const double *directions, const double *A,
                               const double *differences, double *rates)
{
  double sum = 0, weights[PAIRS], v[PAIRS][3];
#define MOVE(where, rate) { \
    if (differences) sum += (rate) * differences[where]; \
    if (rates) rates[where] += (rate); }
  for (int k = 0; rates && k < DIRECTIONS; k++) rates[k] = 0;
  decompose(duals, directions, A, weights, v);
  for (int n = 0; n < PAIRS; n++) {
    if (weights[n] == 0) continue;
    const int place = slot(directions, v[n]);
    if (place >= 0) MOVE(place, weights[n])
    /* A direction that no sampled control needed has a tiny weight: lump it on the axes. */
    else for (int k = 0; k < D; k++) MOVE(k, weights[n] * v[n][k] * v[n][k]);
  }
#undef MOVE
  /* A NaN in A must show in the sum. */
  for (int k = 0; k < D * D; k++) sum += 0 * A[k];
  return sum;
}

void find_rates(long count, long stride, const double *directions, const double *duals, const double *A, double *rates)
{
  for (long n = 0; n < count; n++, directions += stride)
    diffusion(duals + n * D * D, directions, A + n * D * D, 0, rates + n * DIRECTIONS);
}

void find_codes(long count, long stride, const double *directions, const double *duals, const double *A, double *codes)
{
  double weights[PAIRS], v[PAIRS][3];
  for (long n = 0; n < count; n++, directions += stride) {
    decompose(duals + n * D * D, directions, A + n * D * D, weights, v);
    for (int k = 0; k < PAIRS; k++) codes[n * PAIRS + k] = weights[k] > 0 ? code(v[k]) : 0;
  }
}
