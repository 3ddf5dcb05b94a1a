/* The truncation terms of differences, whose weights are in CSR format. sums.py supplies
   the dimension D. NumPy and SciPy take three times as long, in every residual. */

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
