/* Sums over the weights of differences, which are in CSR format. sums.py supplies the
   dimension D. SciPy's products cost ten times as much where there are few nodes. */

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
    for (const struct part *part = parts; part < parts + kinds; part++)
      for (long row = n * part->width; row < (n + 1) * part->width; row++) {
        const double rate = factors[n] * part->rates[row];
        for (int k = part->starts[row]; k < part->starts[row + 1] && rate != 0; k++)
          length = add(to, sums, length, part->columns[k], -rate * part->weights[k]);
      }
    starts[n + 1] = starts[n] + length;
  }
}

/* Write T:H for each difference's matrix T: at its node, and as a mean over its ends. */
void contractions(long count, const int *node, const int *starts, const int *columns, const double *weights,
                  const double *matrices, const double *H, double *here, double *ahead)
{
  for (long row = 0; row < count; row++, matrices += D * D) {
    double total = 0, own = 0, far = 0;
    for (int i = 0; i < D * D; i++) own += matrices[i] * H[(long)node[row] * D * D + i];
    for (int k = starts[row]; k < starts[row + 1]; k++) {
      total += weights[k];
      for (int i = 0; i < D * D; i++) far += weights[k] * matrices[i] * H[(long)columns[k] * D * D + i];
    }
    here[row] = own, ahead[row] = total > 0 ? far / total : 0;
  }
}
