/* Run one kernel that FFCx generated from a UFL form over all local cells, for many time steps.

   Four steps share a pass through the mesh, one in each lane of the processor's vectors.
   kernels.py fills in WIDTH, the coefficients of a cell, and SIZE, the entries of its tensor. */

#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#define LANES 4
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8)));
typedef int64_t truths __attribute__((vector_size(8 * LANES), aligned(8)));

#define ZERO ((lanes){0})
#define CHOOSE(c, a, b) ((lanes)(((c) & (truths)(ZERO + (a))) | (~(c) & (truths)(ZERO + (b)))))
#define GREATER(a, b) CHOOSE(ZERO + (a) > (b), a, b)
#define LESSER(a, b) CHOOSE(ZERO + (a) < (b), a, b)
#define EACH(f, a) EACH_OF_TWO(f(x_[l]), a, 0.0)
#define EACH_PAIR(f, a, b) EACH_OF_TWO(f(x_[l], y_[l]), a, b)
#define EACH_OF_TWO(call, a, b)                                                                \
  ({                                                                                           \
    lanes x_ = ZERO + (a), y_ = ZERO + (b);                                                    \
    for (int l = 0; l < LANES; ++l)                                                            \
      x_[l] = call;                                                                            \
    x_;                                                                                        \
  })

/* KERNEL */

/* An array with a row for each step. A stride of 0 gives all steps the same row. */
typedef struct {
  double *data;
  int64_t stride, size;
} Rows;

static void interleave(Rows rows, int64_t first, int count, lanes *target)
{
  const double *row[LANES];
  for (int l = 0; l < LANES; ++l)
    row[l] = rows.data + rows.stride * (first + (l < count ? l : 0));
  for (int64_t i = 0; i < rows.size; ++i)
    target[i] = (lanes){row[0][i], row[1][i], row[2][i], row[3][i]};
}

/* `inputs` are the constants and then the coefficients. Row c of `gather` lists the entries of the
   coefficients, side by side, that cell c needs. Its tensor is added to the entries of `out` that
   row c of `scatter` lists or, with no `scatter`, stored as part c of `out`. Before that, `out` is
   set to base + shifts[step] * shifted, if there is a `base`. */
void cell_loop(int64_t steps, int64_t cells, const double *corners, int64_t corner_size,
               const Rows *inputs, int64_t count, const int32_t *gather, const int32_t *scatter,
               const Rows *out, const double *base, const double *shifted, const double *shifts,
               lanes *work)
{
  for (int64_t first = 0; first < steps; first += LANES) {
    const int used = steps - first < LANES ? steps - first : LANES;
    double *rows = out->data + first * out->stride;
    lanes *sums = work, *coefficients = work + inputs[0].size;
    for (int64_t i = 0; i < count; sums += inputs[i++].size)
      interleave(inputs[i], first, used, sums);
    if (scatter)
      memset(sums, 0, out->size * sizeof(lanes));

    for (int64_t c = 0; c < cells; ++c) {
      lanes local[WIDTH + 1], tensor[SIZE] = {0};
      for (int i = 0; i < WIDTH; ++i)
        local[i] = coefficients[gather[c * WIDTH + i]];
      kernel(tensor, local, work, corners + c * corner_size);
      if (scatter)
        for (int i = 0; i < SIZE; ++i)
          sums[scatter[c * SIZE + i]] += tensor[i];
      else
        for (int l = 0; l < used; ++l)
          for (int i = 0; i < SIZE; ++i)
            rows[l * out->stride + c * SIZE + i] = tensor[i][l];
    }

    /* In pieces that stay in the cache until every lane has been read. */
    for (int64_t start = 0; scatter && start < out->size; start += 512) {
      const int64_t end = start + 512 < out->size ? start + 512 : out->size;
      for (int l = 0; l < used; ++l) {
        double *restrict row = rows + l * out->stride;
        const double *lane = (const double *)sums + l, shift = base ? shifts[first + l] : 0;
        if (base)
          for (int64_t i = start; i < end; ++i)
            row[i] = lane[LANES * i] + base[i] + shift * shifted[i];
        else
          for (int64_t i = start; i < end; ++i)
            row[i] = lane[LANES * i];
      }
    }
  }
}
