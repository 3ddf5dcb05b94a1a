/* Sums over the weights of differences. D is the dimension. No moment is
   stored: each is found from the nodes' coordinates. */

/* The correction of a derivative is at most this many times √h, in units of u's range and
   of the domain. A smooth u needs h |D²u|/2, so this binds only beside a jump. */
#define CAP 30
/* The weight of D²u ahead in the limiter's mean. It gives third order on a uniform grid. */
#define AHEAD (1 / 3.)
/* The bounds of a first difference's factor. A parabola needs 2 beside its vertex. */
#define LEAST_FACTOR 0.25
#define MOST_FACTOR 2.5
/* A truncation term below this part of the difference's second moment is round-off. */
#define ROUND_OFF 1e-9

/* The weights, in CSR format. Their columns are those of x, and of every ghosted array. */
struct differences {
  long count;
  const int *node, *starts, *columns;
  const double *weights, *x, *per_unit, *periods;
};
#define INLINE static inline __attribute__((always_inline))
#define ROWS(row) for (long row = 0; row < of->count; row++)
#define ENTRIES(k, row) for (int k = of->starts[row]; k < of->starts[(row) + 1]; k++)
#define EACH(i, n) _Pragma("GCC unroll 9") for (int i = 0; i < (n); i++)

/* The way from the node i to the node j, the short way round a period. */
static inline void offset(const struct differences *of, long i, long j, double *y)
{
  EACH(l, D) {
    y[l] = of->x[j * D + l] - of->x[i * D + l];
    if (of->periods[l] && 2 * fabs(y[l]) > of->periods[l]) y[l] -= copysign(of->periods[l], y[l]);
  }
}

static inline double difference(const struct differences *of, long row, const double *u)
{
  double sum = 0;
  ENTRIES(k, row) sum += of->weights[k] * (u[of->columns[k]] - u[of->node[row]]);
  return sum;
}

INLINE void moments_of(const struct differences *of, long row, double *first, double *second)
{
  EACH(l, D) first[l] = 0;
  EACH(l, D * D) second[l] = 0;
  ENTRIES(k, row) {
    double y[D];
    offset(of, of->node[row], of->columns[k], y);
    EACH(l, D) first[l] += of->weights[k] * y[l];
    EACH(l, D * D) second[l] += of->weights[k] / 2 * y[l / D] * y[l % D];
  }
}

static inline double contraction(const double *T, const double *H)
{
  double sum = 0;
  EACH(l, D * D) sum += T[l] * H[l];
  return sum;
}

void differences(const struct differences *of, const double *u, double *out)
{
  ROWS(row) out[row] = difference(of, row, u);
}

void moments(const struct differences *of, double *first, double *second)
{
  double unwanted[D * D];
  ROWS(row) moments_of(of, row, first ? first + row * D : unwanted, second ? second + row * D * D : unwanted);
}

/* Each difference errs by T:D²u, where T is its second moment less any that is `wanted`.
   It is corrected if it has an order, which is that of the derivative that it stands for. */
struct truncation {
  const signed char *orders;
  const double *wanted;
};

/* Write T, and return the size of the second moment in units of the domain. */
INLINE double term_of(const struct differences *of, const struct truncation *term, long row, double *T)
{
  double first[D], size = 0;
  moments_of(of, row, first, T);
  EACH(l, D * D) size += fabs(T[l]) * of->per_unit[l / D] * of->per_unit[l % D];
  if (term->wanted) EACH(l, D * D) T[l] -= term->wanted[row * D * D + l];
  return size;
}

/* Return 1 if some T has an entry on the diagonal, plus 2 if some has one off it. */
int entries_of_terms(const struct differences *of, const struct truncation *term)
{
  int found = 0;
  ROWS(row) {
    double T[D * D];
    const double size = term_of(of, term, row, T);
    EACH(l, D * D)
      if (term->orders[row] && fabs(T[l]) * of->per_unit[l / D] * of->per_unit[l % D] > ROUND_OFF * size)
        found |= l / D == l % D ? 1 : 2;
  }
  return found;
}

/* Return what to take off a difference, for a u with D²u = H and the range `spread`. If
   asked, write its derivatives by H at the node and, over the sum of the weights, ahead. */
INLINE double correction(const struct differences *of, const struct truncation *term, long row, const double *H,
                         double spread, double *by_here, double *by_ahead)
{
  if (!term || !term->orders[row]) return 0;
  double T[D * D], ahead = 0, total = 0;
  const double square = 2 * term_of(of, term, row, T), here = contraction(T, H + (long)of->node[row] * D * D);
  ENTRIES(k, row) total += of->weights[k], ahead += of->weights[k] * contraction(T, H + (long)of->columns[k] * D * D);
  if (!(here * ahead > 0)) return 0;
  const double blend = AHEAD * here * total + (1 - AHEAD) * ahead, mean = here * (ahead / blend);
  /* The cap is CAP spread length^(order + 1/2), which is more than this if length < 1. */
  const double least = CAP * spread * (term->orders[row] == 1 ? square : square * square);
  if (!(fabs(mean) <= least && square < 1)) {
    const double cap = CAP * spread * pow(square, term->orders[row] / 2. + 0.25);
    if (fabs(mean) > cap) return copysign(cap, mean);
  }
  if (by_here)
    EACH(l, D * D) {
      by_here[row * D * D + l] = (1 - AHEAD) * (ahead / blend) * (ahead / blend) * T[l];
      by_ahead[row * D * D + l] = AHEAD * total * (here / blend) * (here / blend) * T[l];
    }
  return mean;
}

void corrections(const struct differences *of, const struct truncation *term, const double *H, double spread,
                 double *out, double *by_here, double *by_ahead)
{
  ROWS(row) out[row] = correction(of, term, row, H, spread, by_here, by_ahead);
}

/* Multiply first differences by the factors that would correct those of `deferred`. With
   `adds_remainder`, also add what the factors' bounds leave of the correction. */
void limit(const struct differences *of, const struct truncation *term, const double *H, double spread,
           const double *deferred, long adds_remainder, double *values, double *factors, char *fully_corrected)
{
  ROWS(row) {
    const double plain = difference(of, row, deferred);
    const double wanted = plain != 0 ? 1 - correction(of, term, row, H, spread, 0, 0) / plain : 1;
    factors[row] = wanted < LEAST_FACTOR ? LEAST_FACTOR : wanted > MOST_FACTOR ? MOST_FACTOR : wanted;
    values[row] = factors[row] * values[row] + (adds_remainder ? (wanted - factors[row]) * plain : 0);
    fully_corrected[row] = plain != 0 && (adds_remainder || wanted == factors[row]);
  }
}

/* Interpolate u by the weights, which sum to 1, with no new extremum. Given H = D²u, take
   off the error of that: the minmod of its values for H at the nodes around. */
void interpolate(const struct differences *of, const double *u, const double *H, double *out)
{
  ROWS(row) {
    double value = 0, low = INFINITY, high = -INFINITY, least = INFINITY, most = -INFINITY, mean[D], T[D * D];
    moments_of(of, row, mean, T);
    EACH(l, D * D) T[l] -= mean[l / D] * mean[l % D] / 2;
    ENTRIES(k, row) {
      const double there = u[of->columns[k]], error = H ? contraction(T, H + (long)of->columns[k] * D * D) : 0;
      value += of->weights[k] * there;
      low = there < low ? there : low, high = there > high ? there : high;
      least = error < least ? error : least, most = error > most ? error : most;
    }
    value -= least > 0 ? least : most < 0 ? most : 0;
    out[row] = value < low ? low : value > high ? high : value;
  }
}

/* A rate for each of a node's `width` differences, whose columns are global. */
struct part {
  long width;
  const double *rates;
  const int *starts, *columns;
  const double *weights;
};

/* Add an entry to a row that is sorted by column, and return its length. */
static inline int add(int *columns, double *values, int length, int column, double value)
{
  int place = length;
  while (place && columns[place - 1] > column) place--;
  if (place && columns[place - 1] == column) return values[place - 1] += value, length;
  for (int n = length; n > place; n--) columns[n] = columns[n - 1], values[n] = values[n - 1];
  columns[place] = column, values[place] = value;
  return length + 1;
}

/* Write the CSR rows of diag(diagonal) − diag(factors) Σ rates × weights. */
void rows(long count, long first, const double *diagonal, const double *factors, long kinds,
          const struct part *parts, int *starts, int *columns, double *values)
{
  for (long n = 0; n < count; n++) {
    int *to = columns + starts[n];
    double *sums = values + starts[n];
    int length = add(to, sums, 0, first + n, diagonal[n]);
    for (const struct part *of = parts; of < parts + kinds; of++)
      for (long row = n * of->width; row < (n + 1) * of->width; row++) {
        const double rate = factors[n] * of->rates[row];
        if (rate != 0) ENTRIES(k, row) length = add(to, sums, length, of->columns[k], -rate * of->weights[k]);
      }
    starts[n + 1] = starts[n] + length;
  }
}
