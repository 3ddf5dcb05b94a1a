/* Godunov's Hamiltonian of a feedback rule: the rule proposes controls, and the best upwind
   one wins. The node's kernel supplies the dimension D, the SENSE, and `propose`. For
   slopes in the frame, that writes the kernel's OUTPUTS and then the objective. */

/* They find the slope at which a rule's drift vanishes. 14 span the penalty on a forbidden
   direction, and the error is the square of what the rest leave. */
#define BISECTIONS 32
/* The outputs start with the value and the merit, and end with the drift's rates. */
#define RATES(k) (OUTPUTS - 2 * D + 2 * (k))
#define DRIFT(trial, k) ((trial).found[RATES(k)] - (trial).found[RATES(k) + 1])

/* The controls at two slopes, mixed with a share of the second. */
struct mixture { double slopes[2][D], share; };
struct trial { struct mixture of; double found[OUTPUTS + 1]; };

static inline void attempt(Point at, struct trial *trial)
{
  propose(at, trial->of.slopes[0], trial->found);
}

static inline void keep_better(struct trial *best, const struct trial *trial)
{
  if (isfinite(trial->found[OUTPUTS]) && !(trial->found[OUTPUTS] <= best->found[OUTPUTS])) *best = *trial;
}

/* If the forward slope along k sends the state back, and the backward one sends it forward,
   close in on the sonic point between them, and return 1. Where the rule has no value, it
   counts as doing so. */
static int bracket(Point at, struct trial *ends, int k)
{
  attempt(at, ends), attempt(at, ends + 1);
  const double ahead = DRIFT(ends[0], k), behind = DRIFT(ends[1], k);
  if (ahead >= 0 || behind <= 0 || !isfinite(fmax(ahead, behind))) return 0;
  for (int n = 0; n < BISECTIONS; n++) {
    struct trial middle = ends[0];
    middle.of.slopes[0][k] = (ends[0].of.slopes[0][k] + ends[1].of.slopes[0][k]) / 2;
    attempt(at, &middle);
    ends[isnan(DRIFT(middle, k)) ? !!isfinite(DRIFT(ends[0], k)) : DRIFT(middle, k) > 0] = middle;
  }
  return 1;
}

/* Try each combination of one-sided differences, and the sonic point along each axis. */
static void godunov(Point at, const double *first, const double *penalties, struct mixture *chosen, double *out)
{
  double slopes[2 * D];
  for (int i = 0; i < 2 * D; i++) slopes[i] = (first[i] - SENSE * penalties[i]) * (i % 2 ? -1 : 1);
  struct trial best = {0};
  for (int i = 0; i <= OUTPUTS; i++) best.found[i] = NAN;
  for (int k = 0; k < D; k++) best.of.slopes[0][k] = best.of.slopes[1][k] = slopes[2 * k];
  for (int signs = 0; signs < 1 << D; signs++) {
    struct trial trial = {0};
    for (int k = 0; k < D; k++) trial.of.slopes[0][k] = trial.of.slopes[1][k] = slopes[2 * k + (signs >> (D - 1 - k) & 1)];
    attempt(at, &trial), keep_better(&best, &trial);
  }
  for (int k = 0; k < D; k++) {
    struct trial ends[2] = {best, best};
    for (int j = 0; j < 2; j++) ends[j].of.slopes[0][k] = slopes[2 * k + j];
    if (!bracket(at, ends, k)) continue;
    struct trial mixed = ends[0];
    double *found = mixed.found;
    mixed.of.share = DRIFT(ends[0], k) / (DRIFT(ends[0], k) - DRIFT(ends[1], k));
    for (int l = 0; l < D; l++) mixed.of.slopes[1][l] = ends[1].of.slopes[0][l];
    for (int i = 0; i <= OUTPUTS; i++) found[i] += mixed.of.share * (ends[1].found[i] - found[i]);
    /* The mixture has no drift along k, so its moves either way cancel. */
    for (int j = 0; j < 2; j++) {
      const double rate = found[RATES(k) + j], merit = rate * (SENSE * first[2 * k + j] - penalties[2 * k + j]);
      found[0] -= rate * first[2 * k + j], found[1] -= merit, found[OUTPUTS] -= merit, found[RATES(k) + j] = 0;
    }
    keep_better(&best, &mixed);
  }
  *chosen = best.of;
  for (int i = 0; i < OUTPUTS; i++) out[i] = best.found[i];
}
