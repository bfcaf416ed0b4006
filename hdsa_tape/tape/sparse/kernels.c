/* Sparse products and triangular sweeps on row-major blocks of directions.
 *
 * Each matrix entry is read once and applied to up to eight neighbouring directions, which the
 * compiler turns into one vector instruction. PETSc's and SuperLU's solves take one direction
 * at a time. Matrices are in CSR format; k is the number of directions, and the row stride.
 */
#include <stddef.h>

#define INLINE static inline __attribute__((always_inline))
#define LANES for (int l = 0; l < w; l++)
#define ROW(i) ((size_t)(i) * k)

/* Run `call` on chunks of w directions from column c, with w known to the compiler. */
#define CHUNKS(call)                                                  \
    if (k == 1) { const int k = 1, w = 1, c = 0; call; }              \
    else {                                                            \
        int c = 0;                                                    \
        for (; k - c >= 8; c += 8) { const int w = 8; call; }         \
        for (; k - c >= 4; c += 4) { const int w = 4; call; }         \
        for (; k - c >= 2; c += 2) { const int w = 2; call; }         \
        for (; k - c >= 1; c += 1) { const int w = 1; call; }         \
    }

typedef struct { const int *start, *column; const double *value; int rows; } Csr;

/* sum = row i of A times x. Four partial sums hide the latency of the additions. */
INLINE void gather(const Csr *A, int i, const double *x, int k, int w, double *restrict sum)
{
    const int *column = A->column;
    const double *value = A->value;
    double s0[8] = {0}, s1[8] = {0}, s2[8] = {0}, s3[8] = {0};
    int p = A->start[i];
    const int end = A->start[i + 1];
    for (; p + 4 <= end; p += 4) {
        LANES s0[l] += value[p] * x[ROW(column[p]) + l];
        LANES s1[l] += value[p + 1] * x[ROW(column[p + 1]) + l];
        LANES s2[l] += value[p + 2] * x[ROW(column[p + 2]) + l];
        LANES s3[l] += value[p + 3] * x[ROW(column[p + 3]) + l];
    }
    for (; p < end; p++) LANES s0[l] += value[p] * x[ROW(column[p]) + l];
    LANES sum[l] = (s0[l] + s1[l]) + (s2[l] + s3[l]);
}

INLINE void product(const Csr *A, double scale, const double *x, double *y, int k, int w)
{
    double sum[8];
    for (int i = 0; i < A->rows; i++) {
        gather(A, i, x, k, w, sum);
        LANES y[ROW(i) + l] += scale * sum[l];
    }
}

INLINE void transposed(const Csr *A, double scale, const double *x, double *y, int k, int w)
{
    double row[8];
    for (int i = 0; i < A->rows; i++) {
        LANES row[l] = scale * x[ROW(i) + l];
        for (int p = A->start[i], end = A->start[i + 1]; p < end; p++) {
            const double value = A->value[p];
            double *restrict target = y + ROW(A->column[p]);
            LANES target[l] += value * row[l];
        }
    }
}

/* y += scale A x, or scale Aᵀ x. */
void multiply_add(const Csr *A, int transpose, double scale, const double *x, double *y, int k)
{
    if (transpose) { CHUNKS(transposed(A, scale, x + c, y + c, k, w)) }
    else { CHUNKS(product(A, scale, x + c, y + c, k, w)) }
}

/* A = S P (I + L) D (I + U) Q T: the strict triangles, 1/D, and each side's order and scaling. */
typedef struct {
    const Csr *lower, *upper;
    const double *pivot, *scale_in, *scale_out;
    const int *order_in, *order_out;
} Factors;

INLINE void substitute(const Factors *F, const double *b, double *x, double *t, int k, int w)
{
    double sum[8];
    const int n = F->lower->rows;
    for (int i = 0; i < n; i++) {
        gather(F->lower, i, t, w, w, sum);
        LANES t[(size_t)i * w + l] = F->scale_in[i] * b[ROW(F->order_in[i]) + l] - sum[l];
    }
    for (int i = n - 1; i >= 0; i--) {
        gather(F->upper, i, t, w, w, sum);
        LANES t[(size_t)i * w + l] = F->pivot[i] * t[(size_t)i * w + l] - sum[l];
        LANES x[ROW(F->order_out[i]) + l] = F->scale_out[i] * t[(size_t)i * w + l];
    }
}

/* x = A⁻¹ b, with work space t of eight directions. */
void solve(const Factors *F, const double *b, double *x, double *t, int k)
{
    CHUNKS(substitute(F, b + c, x + c, t, k, w))
}
