/* Triangular solves on dense panels.
 *
 * Neighbouring columns of a sparse factor have nearly the same rows. A panel is 1, 2, 4 or 8 such
 * columns: first the strict triangle on the diagonal, then each row below it that any of them has,
 * padded with zeros. It takes one index a row, and serves the factor and its transpose alike.
 */

/* A unit lower triangle. Panel p has width[p] columns, and height[p] rows below its triangle. */
typedef struct {
    int *width, *height, *row;
    double *value;
    long panels, rows, values;
} Panels;

/* A triangle by columns with its diagonal, and their order: `old` and `new` are inverses. */
typedef struct {
    const int *start, *row;
    const double *value;
    const int *old, *new;
} Columns;

/* A = (I + L) D (I + U) with Uᵀ as `second`, 1/D, and each side's order and scaling. */
typedef struct {
    const Panels *first, *second;
    const double *pivot, *scale_in, *scale_out;
    const int *order_in, *order_out;
} Factors;

#define TRIANGLE(w) ((w) * ((w) - 1) / 2)

/* Cut the columns into the panels of least work, by dynamic programming, and count the storage. */
void plan_panels(const Columns *T, int n, Panels *P, int *latest)
{
    /* In units of one stored entry, as measured for one direction and for eight. */
    const double per_panel = 12, per_row = 1;
    /* For the columns d = 0…7 back: the rows met since, and the least work of all before. */
    int met[8] = {0};
    double work[8] = {0};
    for (int i = 0; i < n; i++) latest[i] = -8;
    for (int j = 0; j < n; j++) {
        int gaps[9] = {0};
        for (int old = T->old[j], p = T->start[old]; p < T->start[old + 1]; p++) {
            const int gap = j - latest[T->row[p]];
            gaps[gap < 8 ? gap : 8]++, latest[T->row[p]] = j;
        }
        for (int d = 7, fresh = 0; d >= 0; d--) met[d] += fresh += gaps[d + 1];
        double least = 0;
        for (int w = 1; w <= 8 && w <= j + 1; w *= 2) {
            const int m = met[w - 1] - w;
            const double total = work[w - 1] + per_panel + TRIANGLE(w) + m * (per_row + w);
            if (w == 1 || total < least) least = total, P->width[j] = w, P->height[j] = m;
        }
        for (int d = 7; d > 0; d--) met[d] = met[d - 1], work[d] = work[d - 1];
        met[0] = 0, work[0] = least;
    }
    /* Follow the choices back from the last column, and leave them at the end of the arrays. */
    for (int j = n - 1; j >= 0;) {
        const long w = P->width[j], m = P->height[j], place = n - ++P->panels;
        P->width[place] = w, P->height[place] = m;
        P->rows += m, P->values += TRIANGLE(w) + m * w, j -= w;
    }
}

/* Copy the entries into planned panels, whose values are zero. */
void fill_panels(const Columns *T, int n, Panels *P, int *place)
{
    int *row = P->row;
    double *value = P->value;
    for (int j = 0; j < n; j++) place[j] = -1;
    for (long panel = 0, j = 0; panel < P->panels; j += P->width[panel++]) {
        const int w = P->width[panel];
        int m = 0;
        for (int c = 0; c < w; c++)
            for (int old = T->old[j + c], p = T->start[old]; p < T->start[old + 1]; p++) {
                const int i = T->new[T->row[p]];
                if (i >= j + w) {
                    if (place[i] < 0) row[place[i] = m++] = i;
                    value[TRIANGLE(w) + (size_t)place[i] * w + c] = T->value[p];
                } else if (i > j + c) value[TRIANGLE(i - j) + c] = T->value[p];
            }
        for (int r = 0; r < m; r++) place[row[r]] = -1;
        row += m, value += TRIANGLE(w) + (size_t)m * w;
    }
}

/* Number a symmetric pattern in a postorder of its elimination tree, found by Liu's algorithm.
 * That keeps the factors triangular, and puts columns with the same rows side by side. */
void postorder(const int *start, const int *column, int n, int *new, int *work)
{
    int *parent = work, *root = work + n, *size = work + 2 * n, *next = root;
    for (int i = 0; i < n; i++) {
        parent[i] = root[i] = n, size[i] = 1;
        for (int p = start[i]; p < start[i + 1]; p++)
            for (int j = column[p], above; j < i; j = above) {
                above = root[j], root[j] = i;
                if (above == n) parent[j] = i, size[i] += size[j];
            }
    }
    /* From the top down, each subtree takes the highest places left in its parent's range. */
    for (int i = n - 1, top = n - 1; i >= 0; i--) {
        int *free = parent[i] == n ? &top : next + parent[i];
        new[i] = *free, next[i] = *free - 1, *free -= size[i];
    }
}

/* With one direction the lanes run along a panel's rows instead. */
INLINE double dot(const double *a, const double *x, int w)
{
    if (w == 1) return a[0] * x[0];
    if (w == 2) return a[0] * x[0] + a[1] * x[1];
#if WIDEST == 2
    Lanes2 half = *(Lanes2 *)a * (Lanes2){x[0], x[1]};
    UNROLLED for (int c = 2; c < w; c += 2) half += *(Lanes2 *)(a + c) * (Lanes2){x[c], x[c + 1]};
#else
    Lanes4 sum = *(Lanes4 *)a * (Lanes4){x[0], x[1], x[2], x[3]};
    if (w == 8) sum += *(Lanes4 *)(a + 4) * (Lanes4){x[4], x[5], x[6], x[7]};
    const Lanes2 half = (Lanes2){sum[0], sum[1]} + (Lanes2){sum[2], sum[3]};
#endif
    return half[0] + half[1];
}

INLINE void scatter1(const double *a, const int *row, int m, const double *x, double *t, int w)
{
    for (int r = 0; r < m; r++, a += w) {
        if (w > 2) __builtin_prefetch(a + AHEAD);
        t[row[r]] -= dot(a, x, w);
    }
}

#define GATHER_ALONG(T, n)                                                                  \
    {                                                                                       \
        T even[8 / n] = {0}, odd[8 / n] = {0};                                              \
        int r = m - 1;                                                                      \
        for (; r > 0; r -= 2) {                                                             \
            if (w > 2) __builtin_prefetch(a + r * w - AHEAD);                               \
            if (w > 4) __builtin_prefetch(a + r * w - AHEAD - 8);                           \
            UNROLLED for (int h = 0; h < w / n; h++) {                                      \
                even[h] += *(T *)(a + r * w + h * n) * t[row[r]];                           \
                odd[h] += *(T *)(a + (r - 1) * w + h * n) * t[row[r - 1]];                  \
            }                                                                               \
        }                                                                                   \
        UNROLLED for (int h = 0; h < w / n; h++) {                                          \
            if (r == 0) even[h] += *(T *)(a + h * n) * t[row[0]];                           \
            *(T *)(x + h * n) -= even[h] + odd[h];                                          \
        }                                                                                   \
    }

INLINE void gather1(const double *a, const int *row, int m, double *x, const double *t, int w)
{
    if (w == 1) GATHER_ALONG(Lanes1, 1)
    else if (w == 2) GATHER_ALONG(Lanes2, 2)
    else GATHER_ALONG(Lanes4, LANES(4))
}

/* So many of a panel's w columns at a time keep their unknowns in eight registers. */
#define AT_ONCE(k) (w < 8 / PARTS(k) ? w : 8 / PARTS(k))
#define FOR_COLUMNS(k) UNROLLED for (int c = first; c < first + AT_ONCE(k); c++)

/* t[row] -= a x, and x -= aᵀ t[row], for the rows a below a panel's triangle. */
#define BELOW(k, T)                                                                         \
    INLINE void scatter##k(const double *a, const int *row, int m, const T *x, T *t, int w) \
    {                                                                                       \
        UNROLLED for (int first = 0; first < w; first += AT_ONCE(k))                        \
            for (int r = 0; r < m; r++) {                                                   \
                if (w > 2 && !first) __builtin_prefetch(a + r * w + AHEAD);                 \
                T *const own = t + (size_t)row[r] * PARTS(k), sum[PARTS(k)];                \
                FOR_PARTS(k) sum[h] = own[h];                                               \
                FOR_COLUMNS(k) FOR_PARTS(k) sum[h] -= a[r * w + c] * x[c * PARTS(k) + h];   \
                FOR_PARTS(k) own[h] = sum[h];                                               \
            }                                                                               \
    }                                                                                       \
    INLINE void gather##k(const double *a, const int *row, int m, T *x, const T *t, int w)  \
    {                                                                                       \
        UNROLLED for (int first = 0; first < w; first += AT_ONCE(k))                        \
            for (int r = m - 1; r >= 0; r--) {                                              \
                if (w > 2 && !first) __builtin_prefetch(a + r * w - AHEAD);                 \
                const T *const known = t + (size_t)row[r] * PARTS(k);                       \
                FOR_COLUMNS(k) FOR_PARTS(k) x[c * PARTS(k) + h] -= a[r * w + c] * known[h]; \
            }                                                                               \
    }

BELOW(2, Lanes2)
BELOW(4, Lanes4)
BELOW(8, Lanes8)

/* A constant width lets the compiler keep a panel's unknowns in registers. */
#define BY_WIDTH(step, w, ...)                                                              \
    if (w == 1) step(__VA_ARGS__, 1);                                                       \
    else if (w == 2) step(__VA_ARGS__, 2);                                                  \
    else if (w == 4) step(__VA_ARGS__, 4);                                                  \
    else step(__VA_ARGS__, 8);

#define SWEEPS(k, T)                                                                        \
    INLINE void down##k(const double *a, const int *row, int m, T *own, T *t, int w)        \
    {                                                                                       \
        T x[8][PARTS(k)];                                                                   \
        FOR_PARTS(k) UNROLLED for (int i = 0; i < w; i++) {                                 \
            x[i][h] = own[i * PARTS(k) + h];                                                \
            UNROLLED for (int c = 0; c < i; c++) x[i][h] -= a[TRIANGLE(i) + c] * x[c][h];   \
            own[i * PARTS(k) + h] = x[i][h];                                                \
        }                                                                                   \
        scatter##k(a + TRIANGLE(w), row, m, x[0], t, w);                                    \
    }                                                                                       \
    INLINE void up##k(                                                                      \
        const double *a, const int *row, int m, const double *pivot, T *own, T *t, int w)   \
    {                                                                                       \
        T x[8][PARTS(k)];                                                                   \
        UNROLLED for (int i = 0; i < w; i++)                                                \
            FOR_PARTS(k) x[i][h] = pivot[i] * own[i * PARTS(k) + h];                        \
        gather##k(a + TRIANGLE(w), row, m, x[0], t, w);                                     \
        FOR_PARTS(k) UNROLLED for (int i = w - 1; i >= 0; i--) {                            \
            own[i * PARTS(k) + h] = x[i][h];                                                \
            UNROLLED for (int c = 0; c < i; c++) x[c][h] -= a[TRIANGLE(i) + c] * x[i][h];   \
        }                                                                                   \
    }                                                                                       \
    /* Solve for `used` of the k lanes; rows of b and x lie `stride` apart. */              \
    static void sweep##k(                                                                   \
        const Factors F, int n, const double *b, double *x, T *t, int used, int stride)     \
    {                                                                                       \
        for (int i = 0; i < n; i++) {                                                       \
            const double *given = b + (size_t)i * stride;                                   \
            T *own = t + (size_t)F.order_in[i] * PARTS(k);                                  \
            if (used == k) FOR_PARTS(k) own[h] = F.scale_in[i] * ((T *)given)[h];           \
            else for (int c = 0; c < k; c++)                                                \
                ((double *)own)[c] = c < used ? F.scale_in[i] * given[c] : 0;               \
        }                                                                                   \
        const Panels L = *F.first, U = *F.second;                                           \
        const double *a = L.value;                                                          \
        const int *row = L.row;                                                             \
        for (long p = 0, j = 0; p < L.panels; p++) {                                        \
            const int w = L.width[p], m = L.height[p];                                      \
            BY_WIDTH(down##k, w, a, row, m, t + j * PARTS(k), t)                            \
            j += w, row += m, a += TRIANGLE(w) + (size_t)m * w;                             \
        }                                                                                   \
        a = U.value + U.values, row = U.row + U.rows;                                       \
        for (long p = U.panels - 1, j = n; p >= 0; p--) {                                   \
            const int w = U.width[p], m = U.height[p];                                      \
            j -= w, row -= m, a -= TRIANGLE(w) + (size_t)m * w;                             \
            BY_WIDTH(up##k, w, a, row, m, F.pivot + j, t + j * PARTS(k), t)                 \
        }                                                                                   \
        for (int i = 0; i < n; i++) {                                                       \
            double *found = x + (size_t)i * stride;                                         \
            const T *own = t + (size_t)F.order_out[i] * PARTS(k);                           \
            if (used == k) FOR_PARTS(k) ((T *)found)[h] = F.scale_out[i] * own[h];          \
            else for (int c = 0; c < used; c++)                                             \
                found[c] = F.scale_out[i] * ((double *)own)[c];                             \
        }                                                                                   \
    }

SWEEPS(1, Lanes1)
SWEEPS(2, Lanes2)
SWEEPS(4, Lanes4)
SWEEPS(8, Lanes8)

/* x = A⁻¹ b for k directions, with work space t for eight. x may be b. */
void solve(const Factors *F, int n, const double *b, double *x, void *t, int k)
{
    for (int c = 0; c < k; c += 8) {
        const int used = k - c < 8 ? k - c : 8;
        if (used == 1) sweep1(*F, n, b + c, x + c, t, used, k);
        else if (used == 2) sweep2(*F, n, b + c, x + c, t, used, k);
        else if (used <= 4) sweep4(*F, n, b + c, x + c, t, used, k);
        else sweep8(*F, n, b + c, x + c, t, used, k);
    }
}
