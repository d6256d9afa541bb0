/* y += A x, for a matrix that is stored as stretches of its diagonals. */

#include <stdint.h>

/* The entries of a cache line, and how far ahead of their use they are fetched from memory. */
enum { LINE = 8, AHEAD = 512 };

/* GCC takes a vector that is wider than the processor's through the stack. */
#if defined __AVX512F__
#define LANES 8
#elif defined __AVX__
#define LANES 4
#else
#define LANES 2
#endif
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

/* A stretch is its first row, its first column and its length. Their entries follow each other. */
void add_product(int64_t count, const int32_t *stretches, const double *restrict entries,
                 int64_t transpose, const double *x, double *y)
{
  for (const int32_t *stretch = stretches; stretch < stretches + 3 * count; stretch += 3) {
    const double *restrict from = x + stretch[!transpose];
    double *restrict to = y + stretch[transpose];
    const int64_t length = stretch[2];
    int64_t i = 0;
    for (; i + LINE <= length; i += LINE) {
      __builtin_prefetch(entries + i + AHEAD);
      for (int64_t k = i; k < i + LINE; k += LANES)
        *(lanes *)(to + k) += *(const lanes *)(entries + k) * *(const lanes *)(from + k);
    }
    for (; i < length; ++i)
      to[i] += entries[i] * from[i];
    entries += length;
  }
}
