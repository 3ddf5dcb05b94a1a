/* A node's kernel, as the loops call it: `Pointwise.run` in C. Its table has the address of
   each array, which `moves` so far from one node to the next. */

#include <stdint.h>

struct kernel {
  void (*run)(long, const intptr_t *);
  long entries;
  const intptr_t *table, *moves;
};

static inline void apply(const struct kernel *kernel, long first, long count)
{
  intptr_t table[kernel->entries];
  for (long i = 0; i < kernel->entries; i++) table[i] = kernel->table[i] + first * kernel->moves[i];
  kernel->run(count, table);
}
