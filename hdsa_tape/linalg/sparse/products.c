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

/* The entries of A are a block too, with a matrix for each direction; see tensor.py. */

typedef struct { const double *u; double *y; double scale; } Operand;

#define FOR_OPERANDS(m) UNROLLED for (int s = 0; s < m; s++)
#define FOR_FILLED_ROWS for (long i = 0; i < A.rows; i++) if (A.start[i] < A.start[i + 1])

#define CONTRACTIONS(w, T, m)                                                               \
    INLINE void contract##w##_##m(const Pattern A, double *entries, int outer,              \
                                  const Operand *given, int c, int k)                       \
    {                                                                                       \
        Operand o[m];                                                                       \
        FOR_OPERANDS(m) o[s] = given[s];                                                    \
        if (outer) {                                                                        \
            FOR_FILLED_ROWS {                                                               \
                T row[m][PARTS(w)];                                                         \
                FOR_OPERANDS(m) FOR_PARTS(w)                                                \
                    row[s][h] = o[s].scale * ROW(T, o[s].y + c, i, k)[h];                   \
                for (long p = A.start[i], end = A.start[i + 1]; p < end; p++) {             \
                    const long j = A.column[p];                                             \
                    T sum[PARTS(w)];                                                        \
                    FOR_PARTS(w) sum[h] = ROW(T, entries + c, p, k)[h];                     \
                    FOR_OPERANDS(m) FOR_PARTS(w) sum[h] += o[s].u[j] * row[s][h];           \
                    FOR_PARTS(w) ROW(T, entries + c, p, k)[h] = sum[h];                     \
                }                                                                           \
            }                                                                               \
        } else                                                                              \
            FOR_FILLED_ROWS {                                                               \
                T sum[m][PARTS(w)] = {0};                                                   \
                for (long p = A.start[i], end = A.start[i + 1]; p < end; p++) {             \
                    const long j = A.column[p];                                             \
                    FOR_OPERANDS(m) FOR_PARTS(w)                                            \
                        sum[s][h] += o[s].u[j] * ROW(T, entries + c, p, k)[h];              \
                }                                                                           \
                FOR_OPERANDS(m) FOR_PARTS(w)                                                \
                    ROW(T, o[s].y + c, i, k)[h] += o[s].scale * sum[s][h];                  \
            }                                                                               \
    }

#define IN_GROUPS(w, T)                                                                     \
    CONTRACTIONS(w, T, 1)                                                                   \
    CONTRACTIONS(w, T, 4)                                                                   \
    INLINE void contract##w(const Pattern A, double *entries, int outer,                    \
                            const Operand *given, int count, int c, int k)                  \
    {                                                                                       \
        int s = 0;                                                                          \
        for (; count - s >= 4; s += 4) contract##w##_4(A, entries, outer, given + s, c, k); \
        for (; s < count; s++) contract##w##_1(A, entries, outer, given + s, c, k);         \
    }

IN_GROUPS(1, Lanes1)
IN_GROUPS(2, Lanes2)
IN_GROUPS(4, Lanes4)
IN_GROUPS(8, Lanes8)

#define DIRECTIONS(w, c, stride) contract##w(*A, entries, outer, given, count, c, stride)

/* y += scale A u for each operand, or with `outer` A += scale y uᵀ on its pattern. */
void contract(const Pattern *A, double *entries, int outer, const Operand *given, int count, int k)
{
    if (k == 1) DIRECTIONS(1, 0, 1);
    else {
        int c = 0;
        for (; k - c >= 8; c += 8) DIRECTIONS(8, c, k);
        if (k - c >= 4) DIRECTIONS(4, c, k), c += 4;
        if (k - c >= 2) DIRECTIONS(2, c, k), c += 2;
        if (k - c >= 1) DIRECTIONS(1, c, k);
    }
}

/* As `contract`, for one direction and eight operands, whose u are the columns of one block. */
void contract_joined(const Pattern *given, double *entries, int outer, const Operand *o,
                     const double *u)
{
    const Pattern A = *given;
    double *y[8];
    Lanes8 scale[PARTS(8)];
    FOR_OPERANDS(8) y[s] = o[s].y, scale[s / LANES(8)][s % LANES(8)] = o[s].scale;
    for (long i = 0; i < A.rows; i++) {
        const long start = A.start[i], end = A.start[i + 1];
        Lanes8 row[PARTS(8)] = {0};
        if (outer) {
            FOR_OPERANDS(8) row[s / LANES(8)][s % LANES(8)] = y[s][i];
            FOR_PARTS(8) row[h] *= scale[h];
            for (long p = start; p < end; p++) {
                Lanes8 sum = {0};
                FOR_PARTS(8) sum += row[h] * ROW(Lanes8, u, A.column[p], 8)[h];
                Lanes2 half = {0};
                UNROLLED for (int s = 0; s < LANES(8); s += 2) half += (Lanes2){sum[s], sum[s + 1]};
                entries[p] += half[0] + half[1];
            }
        } else {
            for (long p = start; p < end; p++)
                FOR_PARTS(8) row[h] += entries[p] * ROW(Lanes8, u, A.column[p], 8)[h];
            FOR_PARTS(8) row[h] *= scale[h];
            FOR_OPERANDS(8) y[s][i] += row[s / LANES(8)][s % LANES(8)];
        }
    }
}

/* y += scale x, for n numbers. This leaves zero in x, for the next product. */
void move_add(double *x, double *y, int n, double scale)
{
    long i = 0;
    for (; i + LANES(8) <= n; i += LANES(8)) {
        *(Lanes8 *)(y + i) += scale * *(Lanes8 *)(x + i);
        *(Lanes8 *)(x + i) = (Lanes8){0};
    }
    for (; i < n; i++) y[i] += scale * x[i], x[i] = 0;
}

/* Give each vertex of colour -1 the least colour that no neighbour has. `taken` is work space. */
void colour(const Pattern *graph, double *colours, int *taken, int size)
{
    for (int c = 0; c < size; c++) taken[c] = -1;
    for (int i = 0; i < graph->rows; i++) {
        if (colours[i] >= 0) continue;
        for (long p = graph->start[i]; p < graph->start[i + 1]; p++) {
            const int c = colours[graph->column[p]];
            if (c >= 0 && c < size) taken[c] = i;
        }
        int c = 0;
        while (taken[c] == i) c++;
        colours[i] = c;
    }
}
