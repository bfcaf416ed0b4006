/* Sparse products and triangular sweeps on row-major blocks of directions.
 *
 * Each matrix entry is read once and applied to up to eight neighbouring directions in one vector
 * operation. PETSc's and SuperLU's solves take one direction at a time. Matrices are in CSR
 * format; k is the number of directions, and so the stride between rows.
 */
#include <stddef.h>

typedef struct { const int *start, *column; const double *value; int rows; } Csr;

/* The strict triangles of (I + L) and (D + U), 1/D, and each side's order and scaling. */
typedef struct {
    const Csr *lower, *upper;
    const double *pivot, *scale_in, *scale_out;
    const int *order_in, *order_out;
} Factors;

typedef double Lanes1;
typedef double Lanes2 __attribute__((vector_size(16), aligned(8), may_alias));
typedef double Lanes4 __attribute__((vector_size(32), aligned(8), may_alias));
typedef double Lanes8 __attribute__((vector_size(64), aligned(8), may_alias));

#define INLINE static inline __attribute__((always_inline))
#define ROW(T, block, i, k) (*(T *)((block) + (size_t)(i) * (k)))

/* sum = row i of A times x. Partial sums hide the latency of the additions. */
#define GATHER(T, sum, A, i, x, k)                                                      \
    T sum = {0};                                                                        \
    {                                                                                   \
        T s1 = {0}, s2 = {0}, s3 = {0};                                                 \
        int p = A.start[i];                                                             \
        const int end = A.start[i + 1];                                                 \
        for (; p + 4 <= end; p += 4) {                                                  \
            sum += A.value[p] * ROW(T, x, A.column[p], k);                              \
            s1 += A.value[p + 1] * ROW(T, x, A.column[p + 1], k);                       \
            s2 += A.value[p + 2] * ROW(T, x, A.column[p + 2], k);                       \
            s3 += A.value[p + 3] * ROW(T, x, A.column[p + 3], k);                       \
        }                                                                               \
        for (; p < end; p++) sum += A.value[p] * ROW(T, x, A.column[p], k);             \
        sum += s1 + (s2 + s3);                                                          \
    }

#define KERNELS(w, T)                                                                   \
    INLINE void product##w(const Csr A, double scale, const double *x, double *y, int k) \
    {                                                                                   \
        for (int i = 0; i < A.rows; i++) {                                              \
            GATHER(T, sum, A, i, x, k)                                                  \
            ROW(T, y, i, k) += scale * sum;                                             \
        }                                                                               \
    }                                                                                   \
    INLINE void scatter##w(const Csr A, double scale, const double *x, double *y, int k) \
    {                                                                                   \
        for (int i = 0; i < A.rows; i++) {                                              \
            const T row = scale * ROW(T, x, i, k);                                      \
            for (int p = A.start[i], end = A.start[i + 1]; p < end; p++)                \
                ROW(T, y, A.column[p], k) += A.value[p] * row;                          \
        }                                                                               \
    }                                                                                   \
    INLINE void sweep##w(const Factors F, double *t, const double *b, double *x, int k) \
    {                                                                                   \
        const Csr L = *F.lower, U = *F.upper;                                           \
        for (int i = 0; i < L.rows; i++) {                                              \
            GATHER(T, sum, L, i, t, w)                                                  \
            ROW(T, t, i, w) = F.scale_in[i] * ROW(T, b, F.order_in[i], k) - sum;        \
        }                                                                               \
        for (int i = U.rows - 1; i >= 0; i--) {                                         \
            GATHER(T, sum, U, i, t, w)                                                  \
            const T solved = F.pivot[i] * ROW(T, t, i, w) - sum;                        \
            ROW(T, t, i, w) = solved;                                                   \
            ROW(T, x, F.order_out[i], k) = F.scale_out[i] * solved;                     \
        }                                                                               \
    }

KERNELS(1, Lanes1)
KERNELS(2, Lanes2)
KERNELS(4, Lanes4)
KERNELS(8, Lanes8)

/* Run a kernel on the directions of x and y in chunks, the widest first. */
#define IN_CHUNKS(kernel, first, second, x, y)                                          \
    if (k == 1) kernel##1(first, second, x, y, 1);                                      \
    else {                                                                              \
        int c = 0;                                                                      \
        for (; k - c >= 8; c += 8) kernel##8(first, second, x + c, y + c, k);           \
        for (; k - c >= 4; c += 4) kernel##4(first, second, x + c, y + c, k);           \
        for (; k - c >= 2; c += 2) kernel##2(first, second, x + c, y + c, k);           \
        for (; k - c >= 1; c += 1) kernel##1(first, second, x + c, y + c, k);           \
    }

/* y += scale A x, or scale Aᵀ x. */
void multiply_add(const Csr *A, int transpose, double scale, const double *x, double *y, int k)
{
    if (transpose) { IN_CHUNKS(scatter, *A, scale, x, y) }
    else { IN_CHUNKS(product, *A, scale, x, y) }
}

/* x = A⁻¹ b, with work space t of eight directions. */
void solve(const Factors *F, const double *b, double *x, double *t, int k)
{
    IN_CHUNKS(sweep, *F, t, b, x)
}
