/* The max over α of the min over β of evaluate(at, (α, β)). search.py supplies that
   function, and the FIRST and the SECOND player's numbers of components. It puts a copy of
   search.h for each player in place of the lines that name one. */

#define BOTH (FIRST + SECOND)
/* The best responses end after so many rounds in a row that do not halve the duality gap.
   A nested search costs as much as some forty rounds. */
#define PATIENCE 3
/* The gap is closed at this many times round-off; α is then known to 1e-6 of a spacing. */
#define CLOSED 100
/* The replies on the two sides of a kink are found this many spacings from it. The search
   resolves a thousandth of that. */
#define BESIDE 1e-4
/* Replies that are closer than this many spacings are one, which moves with α. */
#define APART 1e-2

static inline __attribute__((always_inline))
double payoff(Point at, const double *alpha, const double *beta, double sign)
{
  double a[BOTH];
  for (int i = 0; i < BOTH; i++) a[i] = i < FIRST ? alpha[i] : beta[i - FIRST];
  return ranked(sign * evaluate(at, a, 0, 0, IGNORE));
}

#define second_objective(at, beta, ...) payoff(at, (at)->other, beta, -1)
SEARCH(second_)

/* Overwrite the warm start β with the best reply to α, and return the payoff. */
static struct maximum reply(Point at, const double *alpha, double *beta)
{
  struct point second = *at;
  second.set = at->second_set, second.other = alpha, second.nested = 0;
  struct maximum found = second_search(&second, beta, at->second_room, 0);
  if (found.value > -INFINITY) found.value = -found.value;
  return found;
}

/* Move a trial β towards the reply that it led to, and return the share of the way. That is
   Aitken's relaxation, from the `last` way and share: plain best responses overshoot. */
static double relax(Point at, double *trial, const double *beta, double *last, double share)
{
  double way[SECOND] = {0};
#ifdef SECOND_IS_CONTINUOUS
  const struct point second = {at->second_set};
  double inner = 0, square = 0;
  for (int i = 0; i < SECOND; i++) {
    const double spacing = second_spacing(&second, i);
    const double step = spacing ? second_offset(&second, beta, trial, i) : 0;
    inner += last[i] * (last[i] - step), square += (last[i] - step) * (last[i] - step);
    last[i] = step, way[i] = step * spacing;
  }
  if (inner > 0) share *= inner / square;
  second_shift(&second, trial, way, share, trial);
#endif
  for (int i = 0; i < SECOND; i++)
    if (!way[i]) trial[i] = beta[i];
  return share;
}

static double after_reply(Point at, const double *alpha, double *beta)
{
  for (int i = 0; i < SECOND; i++) beta[i] = at->other[i];
  return reply(at, alpha, beta).value;
}

#define first_objective(at, alpha, ...) \
  ((at)->nested ? after_reply(at, alpha, (double[SECOND]){0}) : payoff(at, alpha, (at)->other, 1))
SEARCH(first_)

/* Overwrite the warm start a = (α, β), and return whether that took the nested search. If
   α is `held`, only β is sought.

   The best response to any β bounds the value from above, and the best reply to any α
   from below. So the players first respond in turn, which finds and proves a saddle point
   in three searches if the payoff is separable. */
static int play(struct point *at, double *a, double *room, int held)
{
  double *beta = a + FIRST, warm[FIRST], trial[SECOND], last[SECOND] = {0};
  const double *middle = at->set + 1 + FIRST * (5 + (int)at->set[0] / 2);
  reply(at, a[0] == a[0] ? a : middle, beta);
  if (held) return 0;
  for (int i = 0; i < FIRST; i++) warm[i] = a[i];
  for (int i = 0; i < SECOND; i++) trial[i] = beta[i];
  at->other = trial;
  double least = INFINITY, share = 1;
  for (int idle = 0; idle < PATIENCE; idle++) {
    const struct maximum upper = first_search(at, a, room, 0), lower = reply(at, a, beta);
    const double gap = upper.value - lower.value;
    if (isfinite(gap) && gap <= CLOSED * (upper.round_off + lower.round_off)) return 0;
    if (isfinite(gap) && gap < least / 2) least = gap, idle = -1;
    share = relax(at, trial, beta, last, share);
  }
  for (int i = 0; i < FIRST; i++) a[i] = warm[i];
  at->other = beta, at->nested = 1;
  first_search(at, a, room, 0);
  reply(at, a, beta);
  return 1;
}

/* Without a saddle point, α may sit on a kink at which two replies are equally good. The
   value's derivative is then that of their mixture for which α is stationary. Write both
   controls to `pair`, and return the second's share; or 0 if there is no such kink. */
static double mixture(Point at, const double *a, double (*pair)[BOTH])
{
  double share = 0;
#ifdef FIRST_IS_CONTINUOUS
  double sharpest = 0;
  for (int side = 0; side < FIRST; side++) {
    double way[FIRST] = {0}, ends[2][FIRST], beta[2][SECOND], rise[2];
    if (!(way[side] = first_spacing(at, side))) continue;
    for (int k = 0; k < 2; k++) {
      first_shift(at, a, way, (2 * k - 1) * BESIDE, ends[k]);
      after_reply(at, ends[k], beta[k]);
    }
#ifdef SECOND_IS_CONTINUOUS
    if (second_distance(&(struct point){at->second_set}, beta[0], beta[1]) < APART) continue;
#endif
    for (int k = 0; k < 2; k++)
      rise[k] = payoff(at, ends[1], beta[k], 1) - payoff(at, ends[0], beta[k], 1);
    const double bend = rise[0] - rise[1];
    if (!(rise[0] > 0 && rise[1] < 0 && bend > sharpest && bend < INFINITY)) continue;
    sharpest = bend, share = rise[0] / bend;
    for (int k = 0; k < 2; k++)
      for (int i = 0; i < BOTH; i++) pair[k][i] = i < FIRST ? a[i] : beta[k][i - FIRST];
  }
#endif
  return share;
}
