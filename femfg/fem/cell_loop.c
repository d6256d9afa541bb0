/* Run one kernel that FFCx generated from a UFL form over all local cells, for many time steps.

   Several steps share a pass through the mesh, one in each lane of the processor's vectors.
   kernels.py fills in WIDTH, the coefficients of a cell, and SIZE, the entries of its tensor. */

#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#ifdef __AVX512F__
#define LANES 8
#else
#define LANES 4
#endif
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

/* Once `cells` cells are done, entries `start` to `end` of the result are complete. Their sums
   begin at `slot`, which later entries then take over. scatter.py plans this. */
typedef struct {
  int64_t cells, start, end, slot;
} Piece;

/* Row c of `places` says where the tensor of cell c is added. */
typedef struct {
  const int32_t *places;
  const Piece *pieces;
  int64_t count, room;
} Scatter;

/* Lanes beyond the last step repeat it. */
static inline int64_t step_of(int64_t first, int lane, int64_t steps)
{
  return first + lane < steps ? first + lane : steps - 1;
}

static void interleave(Rows rows, int64_t first, int64_t steps, double *restrict target)
{
  const double *row[LANES];
  for (int l = 0; l < LANES; ++l)
    row[l] = rows.data + rows.stride * step_of(first, l, steps);
#pragma GCC ivdep
  for (int64_t i = 0; i < rows.size; ++i)
    for (int l = 0; l < LANES; ++l)
      target[LANES * i + l] = row[l][i];
}

static void separate(const double *restrict source, int64_t count, double *const *rows)
{
  double *row[LANES];
  memcpy(row, rows, sizeof row);
#pragma GCC ivdep
  for (int64_t i = 0; i < count; ++i)
    for (int l = 0; l < LANES; ++l)
      row[l][i] = source[LANES * i + l];
}

/* `inputs` are the constants and then the coefficients. Row c of `gather` lists the entries of the
   coefficients, side by side, that cell c needs. If there is a `base`, the sums of the cells'
   tensors are added to base + shifts[step] * shifted. `work` has room for a vector for each entry
   of the inputs and for each sum, and for one more to align them. */
void cell_loop(int64_t steps, const double *corners, int64_t corner_size, const Rows *inputs,
               int64_t count, const int32_t *gather, const Scatter *scatter, const Rows *out,
               const double *base, const double *shifted, const double *shifts, char *work)
{
  lanes *constants = (lanes *)(work + -(uintptr_t)work % sizeof(lanes));
  for (int64_t first = 0; first < steps; first += LANES) {
    lanes *sums = constants, *coefficients = constants + inputs[0].size, shift = ZERO;
    for (int64_t i = 0; i < count; sums += inputs[i++].size)
      interleave(inputs[i], first, steps, (double *)sums);
    memset(sums, 0, scatter->room * sizeof(lanes));
    for (int l = 0; base && l < LANES; ++l)
      shift[l] = shifts[step_of(first, l, steps)];

    int64_t c = 0;
    for (const Piece *piece = scatter->pieces; piece < scatter->pieces + scatter->count; ++piece) {
      for (; c < piece->cells; ++c) {
        lanes local[WIDTH + 1], tensor[SIZE] = {0};
        for (int i = 0; i < WIDTH; ++i)
          local[i] = coefficients[gather[c * WIDTH + i]];
        kernel(tensor, local, constants, corners + c * corner_size);
        for (int i = 0; i < SIZE; ++i)
          sums[scatter->places[c * SIZE + i]] += tensor[i];
      }
      lanes *done = sums + piece->slot;
      const int64_t length = piece->end - piece->start;
      for (int64_t i = 0; base && i < length; ++i)
        done[i] += base[piece->start + i] + shift * shifted[piece->start + i];
      double *rows[LANES];
      for (int l = 0; l < LANES; ++l)
        rows[l] = out->data + out->stride * step_of(first, l, steps) + piece->start;
      separate((double *)done, length, rows);
      memset(done, 0, length * sizeof(lanes));
    }
  }
}
