/* A = L D U without pivoting, for many matrices that have one symmetric pattern.

   The factors of a matrix are one row of numbers: the columns of L below the diagonal, the rows of
   U beside it, and 1/D. elimination.py defines `real`, their type, and LANES, the matrices that are
   factorised at once. */

#include <math.h>
#include <stdint.h>
#include <string.h>

typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8)));
typedef double quad __attribute__((vector_size(32), aligned(8)));
typedef real four __attribute__((vector_size(4 * sizeof(real)), aligned(sizeof(real)), may_alias));

/* Column j of L, and row j of U, have the indices `below[starts[j]]` up to `starts[j + 1]`. Row j of
   L has those in `left`. A panel is up to four columns that have the same indices `beyond` it. */
typedef struct {
  int64_t size, panels;
  const int32_t *starts, *below, *left_starts, *left, *panel_starts, *beyond_starts, *beyond;
} Pattern;

/* The rows of L, unsorted, from those of A: each entry fills its path up the elimination tree.
   Without `left`, it only counts them. `parent` and `seen` are room for an index a row. */
void fill_in(int64_t size, const int32_t *starts, const int32_t *columns, int32_t *parent,
             int32_t *seen, int32_t *left_starts, int32_t *left)
{
  int32_t count = 0;
  for (int32_t j = 0; j < size; left_starts[++j] = count) {
    parent[j] = -1, seen[j] = j;
    for (int32_t p = starts[j]; p < starts[j + 1]; ++p)
      for (int32_t k = columns[p]; k < j && seen[k] != j; k = parent[k], ++count) {
        parent[k] = parent[k] < 0 ? j : parent[k], seen[k] = j;
        if (left)
          left[count] = k;
      }
  }
}

/* Left-looking elimination in place. `sums` is room for two vectors a row, and must be zero. */
static void eliminate(const Pattern *p, lanes *lower, lanes *upper, lanes *diagonal, lanes *sums,
                      int32_t *reached)
{
  for (int32_t j = 0; j < p->size; ++j) {
    for (int32_t n = p->left_starts[j]; n < p->left_starts[j + 1]; ++n) {
      const int32_t k = p->left[n], at = reached[k]++;
      const lanes l = lower[at] * diagonal[k], u = upper[at] * diagonal[k];
      diagonal[j] -= l * upper[at];
      for (int32_t q = at + 1; q < p->starts[k + 1]; ++q) {
        sums[2 * p->below[q]] += lower[q] * u;
        sums[2 * p->below[q] + 1] += upper[q] * l;
      }
    }
    const lanes inverse = 1 / diagonal[j];
    for (int32_t q = reached[j] = p->starts[j]; q < p->starts[j + 1]; ++q) {
      lanes *sum = sums + 2 * p->below[q];
      lower[q] = (lower[q] - sum[0]) * inverse, upper[q] = (upper[q] - sum[1]) * inverse;
      sum[0] = sum[1] = (lanes){0};
    }
  }
}

/* Each of `count` matrices has `width` entries, which belong at these `places` of its factors.
   `work` has room for a vector for each number of the factors, and for three more a row.
   It returns the largest size of an entry of L and U. */
double factorize(const Pattern *p, int64_t count, const double *entries, int64_t width,
                 const int32_t *places, real *factors, lanes *work)
{
  const int64_t half = p->starts[p->size], all = 2 * half + p->size;
  lanes largest = {0};
  for (int64_t first = 0; first < count; first += LANES) {
    const int used = count - first < LANES ? count - first : LANES;
    memset(work, 0, (all + 2 * p->size) * sizeof(lanes));
    for (int64_t i = 0; i < width; ++i)
      for (int l = 0; l < LANES; ++l)
        work[places[i]][l] = entries[(first + (l < used ? l : 0)) * width + i];
    eliminate(p, work, work + half, work + 2 * half, work + all, (int32_t *)(work + all + 2 * p->size));
    for (int64_t i = 0; i < 2 * half; ++i)
      for (int l = 0; l < LANES; ++l)
        largest[l] = fabs(work[i][l]) > largest[l] ? fabs(work[i][l]) : largest[l];
    for (int64_t i = 2 * half; i < all; ++i)
      work[i] = 1 / work[i];
    for (int64_t i = 0; i < all; ++i)
      for (int l = 0; l < used; ++l)
        factors[(first + l) * all + i] = work[i][l];
  }
  for (int l = 1; l < LANES; ++l)
    largest[0] = fmax(largest[0], largest[l]);
  return largest[0];
}

/* The numbers in a cache line, and how far ahead of their use they are fetched from memory. */
enum { LINE = 64 / sizeof(real), AHEAD = 64 * LINE };

/* A panel's columns end in `count` entries each, at `tail`, for the indices in `below`. */
#define PANEL(factor)                                                                          \
  const int32_t first = p->panel_starts[n], *starts = p->starts + first;                       \
  const int32_t count = starts[width] - starts[width - 1];                                     \
  const int32_t *below = p->beyond + p->beyond_starts[n];                                      \
  const real *tail[4];                                                                         \
  for (int j = 0; j < width; ++j)                                                              \
    tail[j] = factor + starts[j + 1] - count
#if __GNUC__ >= 9 || defined(__clang__)
#define FOUR(a) __builtin_convertvector(*(const four *)(a), quad)
#else
#define FOUR(a) ((quad){(a)[0], (a)[1], (a)[2], (a)[3]})
#endif
#define INLINE static inline __attribute__((always_inline)) void

INLINE push(const Pattern *p, const real *lower, int64_t n, int width, double *restrict x)
{
  PANEL(lower);
  for (int32_t q = starts[0]; q < starts[width]; q += LINE)
    __builtin_prefetch(lower + q + AHEAD);
  double own[4];
  for (int j = 0; j < width; ++j) {
    own[j] = x[first + j];
    for (int i = 0; i < j; ++i)
      own[j] -= lower[starts[i] + j - i - 1] * own[i];
    x[first + j] = own[j];
  }
  int32_t k = 0;
  for (; width > 1 && k + 4 <= count; k += 4) {
    quad sum = {0};
    for (int j = 0; j < width; ++j)
      sum += FOUR(tail[j] + k) * own[j];
    for (int i = 0; i < 4; ++i)
      x[below[k + i]] -= sum[i];
  }
  for (; k < count; ++k) {
    double sum = 0;
    for (int j = 0; j < width; ++j)
      sum += tail[j][k] * own[j];
    x[below[k]] -= sum;
  }
}

INLINE pull(const Pattern *p, const real *upper, const real *inverse, int64_t n, int width,
            double *restrict x)
{
  PANEL(upper);
  for (int32_t q = starts[width]; q > starts[0]; q -= LINE)
    __builtin_prefetch(upper + q - AHEAD);
  quad sums[4] = {0};
  double own[4];
  int32_t k = 0;
  for (; k + 4 <= count; k += 4)
    for (int j = 0; j < width; ++j)
      sums[j] += FOUR(tail[j] + k)
                 * (quad){x[below[k]], x[below[k + 1]], x[below[k + 2]], x[below[k + 3]]};
  for (int j = 0; j < width; ++j)
    own[j] = x[first + j] * inverse[first + j] - ((sums[j][0] + sums[j][1]) + (sums[j][2] + sums[j][3]));
  for (; k < count; ++k)
    for (int j = 0; j < width; ++j)
      own[j] -= tail[j][k] * x[below[k]];
  for (int j = width - 1; j >= 0; --j) {
    for (int i = j + 1; i < width; ++i)
      own[j] -= upper[starts[j] + i - j - 1] * own[i];
    x[first + j] = own[j];
  }
}

/* With a constant width, the compiler unrolls the loops over a panel's columns. */
#define BY_WIDTH(pass, ...)                                                                    \
  switch (p->panel_starts[n + 1] - p->panel_starts[n]) {                                       \
  case 1: pass(p, __VA_ARGS__, n, 1, x); break;                                               \
  case 2: pass(p, __VA_ARGS__, n, 2, x); break;                                               \
  case 3: pass(p, __VA_ARGS__, n, 3, x); break;                                               \
  default: pass(p, __VA_ARGS__, n, 4, x);                                                     \
  }

/* The two halves of a solve in place, for the panels from `begin` up to `end`. */
void forward(const Pattern *p, const real *lower, int64_t begin, int64_t end, double *x)
{
  for (int64_t n = begin; n < end; ++n)
    BY_WIDTH(push, lower)
}

void backward(const Pattern *p, const real *upper, const real *inverse, int64_t begin, int64_t end,
              double *x)
{
  for (int64_t n = end - 1; n >= begin; --n)
    BY_WIDTH(pull, upper, inverse)
}

/* A whole solve, with A or its transpose. */
void substitute(const Pattern *p, const real *factors, int64_t transpose, double *x)
{
  const int64_t half = p->starts[p->size];
  forward(p, factors + half * transpose, 0, p->panels, x);
  backward(p, factors + half * !transpose, factors + 2 * half, 0, p->panels, x);
}
