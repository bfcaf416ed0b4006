/* Products of a CSR matrix, or its transpose, with a block of k directions. */

typedef struct { const int *start, *column; int rows; } Pattern;

#define ENTRY(p, statement) { const long j = A.column[p]; const double a = value[p]; statement; }

/* Run a statement for each entry a = Aᵢⱼ of row i. A long tape's values come from main memory. */
#define FOR_ENTRIES(statement)                                                              \
    {                                                                                       \
        long next = A.start[i];                                                             \
        const long end = A.start[i + 1];                                                    \
        for (; next + 8 <= end; next += 8) {                                                \
            __builtin_prefetch(value + next + AHEAD);                                       \
            UNROLLED for (long q = 0; q < 8; q++) ENTRY(next + q, statement)                \
        }                                                                                   \
        if (next + 4 <= end) {                                                              \
            __builtin_prefetch(value + next + AHEAD);                                       \
            UNROLLED for (long q = 0; q < 4; q++) ENTRY(next + q, statement)                \
            next += 4;                                                                      \
        }                                                                                   \
        for (long p = next; p < end; p++) ENTRY(p, statement)                               \
    }

#define PRODUCTS(w, T)                                                                      \
    INLINE void product##w(const Pattern A, const double *value, int transpose,             \
                           double scale, const double *x, double *y, int k)                 \
    {                                                                                       \
        if (transpose)                                                                      \
            for (long i = 0; i < A.rows; i++) {                                             \
                T row[PARTS(w)];                                                            \
                FOR_PARTS(w) row[h] = scale * ROW(T, x, i, k)[h];                           \
                FOR_ENTRIES(FOR_PARTS(w) ROW(T, y, j, k)[h] += a * row[h])                  \
            }                                                                               \
        else                                                                                \
            for (long i = 0; i < A.rows; i++) {                                             \
                T sum[PARTS(w)] = {0};                                                      \
                FOR_ENTRIES(FOR_PARTS(w) sum[h] += a * ROW(T, x, j, k)[h])                  \
                FOR_PARTS(w) ROW(T, y, i, k)[h] += scale * sum[h];                          \
            }                                                                               \
    }

PRODUCTS(1, Lanes1)
PRODUCTS(2, Lanes2)
PRODUCTS(4, Lanes4)
PRODUCTS(8, Lanes8)

#define COLUMNS(w, c, stride) product##w(*A, value, transpose, scale, x + c, y + c, stride)

/* y += scale A x, or scale Aᵀ x. A constant stride spares a multiplication for each entry. */
void multiply_add(const Pattern *A, const double *value, int transpose, double scale,
                  const double *x, double *y, int k)
{
    if (k == 1) COLUMNS(1, 0, 1);
    else if (k == 4) COLUMNS(4, 0, 4);
    else if (k == 8) COLUMNS(8, 0, 8);
    else {
        int c = 0;
        for (; k - c >= 8; c += 8) COLUMNS(8, c, k);
        if (k - c >= 4) COLUMNS(4, c, k), c += 4;
        if (k - c >= 2) COLUMNS(2, c, k), c += 2;
        if (k - c >= 1) COLUMNS(1, c, k);
    }
}

/* y += scale a xᵀ, for a column a of n entries and one row x of k directions. */
void add_outer(const double *a, int n, double scale, const double *x, double *y, int k)
{
    int c = 0;
    for (; c + LANES(4) <= k; c += LANES(4)) {
        const Lanes4 row = scale * *(Lanes4 *)(x + c);
        for (long i = 0; i < n; i++) *ROW(Lanes4, y + c, i, k) += a[i] * row;
    }
    for (; c < k; c++) {
        const double entry = scale * x[c];
        UNROLLED for (long i = 0; i < n; i++) y[i * k + c] += a[i] * entry;
    }
}
