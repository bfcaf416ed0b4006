/* A = (I + L) D (I + U) without pivoting, straight into the panels of panels.c.
 *
 * The pattern is symmetric, so L and Uᵀ have the same panels, and those are planned once for all
 * the matrices of that pattern. Each panel is brought up to date by the earlier ones that reach it.
 */
#include <math.h>
#include <string.h>

/* The rows of L, diagonal included, by column: counted into `next` if `row` is null, else listed. */
void fill_pattern(const int *start, const int *column, int n, int *next, int *row, int *work)
{
    int *parent = work, *seen = work + n;
    for (int i = 0; i < n; i++) {
        parent[i] = n, seen[i] = i;
        if (row) row[next[i]] = i;
        next[i]++;
        for (int p = start[i]; p < start[i + 1]; p++)
            for (int j = column[p]; j < i && seen[j] != i; j = parent[j]) {
                if (parent[j] == n) parent[j] = i;
                if (row) row[next[j]] = i;
                seen[j] = i, next[j]++;
            }
    }
}

/* A's lower triangle by column, with the places of a_ij and a_ji among its values, or -1; and for
 * each panel its first column, row and value, and for each column its panel. */
typedef struct {
    const int *start, *row, *lower, *upper;
    const long *first_column, *first_row, *first_value;
    const int *panel_of;
} Plan;

typedef double Quad __attribute__((vector_size(32), aligned(8)));

/* W[place[row]] -= a B, for m rows of a panel of width w. */
INLINE void update(double *W, const int *place, const int *row, const double *a, int m,
                   const double *B, int quads, int w)
{
    for (int r = 0; r < m; r++, a += w) {
        Quad *target = (Quad *)(W + 8 * (size_t)place[row[r]]);
        UNROLLED for (int h = 0; h < quads; h++) {
            Quad sum = a[0] * ((Quad *)B)[h];
            UNROLLED for (int k = 1; k < w; k++) sum += a[k] * ((Quad *)B)[2 * k + h];
            target[h] -= sum;
        }
    }
}

/* Subtract `own` D `other`ᵀ, where the first `inside` of the m rows are columns of the target. */
static void subtract(double *W, const int *place, const int *row, int m, int inside,
                     const double *own, const double *other, const double *d, int w)
{
    double B[64] = {0};
    for (int r = 0; r < inside; r++)
        for (int k = 0; k < w; k++) B[8 * k + place[row[r]]] = d[k] * other[r * w + k];
    if (place[row[inside - 1]] < 4) BY_WIDTH(update, w, W, place, row, own, m, B, 1)
    else BY_WIDTH(update, w, W, place, row, own, m, B, 2)
}

/* Eliminate within a panel, and store it. For a symmetric matrix X is W, and u is l. */
INLINE void eliminate(double *W, double *X, int m, double *l, double *u, double *d, int w)
{
    double below[8][8], beside[8][8], inverse[8];
    for (int t = 0; t < w; t++) {
        double *a = W + 8 * t, *b = X + 8 * t;
        for (int c = 0; c < t; c++) {
            below[c][t] = a[c], beside[c][t] = b[c];
            const double x = l[TRIANGLE(t) + c] = a[c] * inverse[c];
            const double y = u[TRIANGLE(t) + c] = b[c] * inverse[c];
            for (int e = c + 1; e <= t; e++) {
                a[e] -= x * beside[c][e];
                if (X != W) b[e] -= y * below[c][e];
            }
        }
        d[t] = a[t], inverse[t] = 1 / d[t];
    }
    for (int side = 0; side <= (X != W); side++)
        for (int r = 0; r < m; r++) {
            double a[8], *out = (side ? u : l) + TRIANGLE(w) + (size_t)r * w;
            UNROLLED for (int c = 0; c < w; c++) a[c] = (side ? X : W)[8 * (size_t)(w + r) + c];
            UNROLLED for (int c = 0; c < w; c++) {
                const double x = out[c] = a[c] * inverse[c];
                UNROLLED for (int e = c + 1; e < w; e++) a[e] -= x * (side ? below : beside)[c][e];
            }
        }
}

/* `work` has 8 (tallest + 9) numbers for each of L and U, and `lists` n + 3 panels. */
void factorize(const Plan *A, const double *value, int n, const Panels *L, const Panels *U,
               double *d, double *work, int tallest, int *lists)
{
    const int count = L->panels, nowhere = tallest + 8;
    int *place = lists, *head = place + n, *next = head + count, *reached = next + count;
    double *W = work, *X = U->value == L->value ? W : W + 8 * (size_t)(nowhere + 1);
    /* Padding makes rows that the target lacks. Their products are zero, and go nowhere. */
    for (int j = 0; j < n; j++) place[j] = nowhere;
    for (int p = 0; p < count; p++) head[p] = -1;
    for (int p = 0; p < count; p++) {
        const int j = A->first_column[p], w = L->width[p], m = L->height[p];
        const int *row = L->row + A->first_row[p];
        for (int c = 0; c < w; c++) place[j + c] = c;
        for (int r = 0; r < m; r++) place[row[r]] = w + r;
        memset(W, 0, 64 * (size_t)(w + m));
        if (X != W) memset(X, 0, 64 * (size_t)(w + m));
        for (int c = 0; c < w; c++)
            for (int e = A->start[j + c]; e < A->start[j + c + 1]; e++) {
                const size_t at = 8 * (size_t)place[A->row[e]] + c;
                X[at] = A->upper[e] < 0 ? 0 : value[A->upper[e]];
                W[at] = A->lower[e] < 0 ? 0 : value[A->lower[e]];
            }
        for (int k = head[p], following; k >= 0; k = following) {
            const int v = L->width[k], left = L->height[k] - reached[k];
            const int *rows = L->row + A->first_row[k] + reached[k];
            const size_t at = A->first_value[k] + TRIANGLE(v) + (size_t)reached[k] * v;
            const double *pivots = d + A->first_column[k];
            int inside = 0;
            while (inside < left && rows[inside] < j + w) inside++;
            subtract(W, place, rows, left, inside, L->value + at, U->value + at, pivots, v);
            if (X != W) subtract(X, place, rows, left, inside, U->value + at, L->value + at, pivots, v);
            following = next[k], reached[k] += inside;
            if (inside < left) next[k] = head[A->panel_of[rows[inside]]], head[A->panel_of[rows[inside]]] = k;
        }
        BY_WIDTH(eliminate, w, W, X, m, L->value + A->first_value[p], U->value + A->first_value[p], d + j)
        for (int r = 0; r < m; r++) place[row[r]] = nowhere;
        reached[p] = 0;
        if (m) next[p] = head[A->panel_of[row[0]]], head[A->panel_of[row[0]]] = p;
    }
}

/* Whether a_ij = a_ji but for rounding. A column's first entry is its diagonal. */
void is_symmetric(const Plan *A, const double *value, int n, int *found)
{
    *found = 0;
    for (int j = 0; j < n; j++)
        for (int e = A->start[j] + 1; e < A->start[j + 1]; e++) {
            const double a = A->lower[e] < 0 ? 0 : value[A->lower[e]];
            const double gap = a - (A->upper[e] < 0 ? 0 : value[A->upper[e]]);
            const double first = value[A->lower[A->start[j]]];
            if (gap && !(fabs(gap) <= 4e-15 * fmin(fabs(first), fabs(value[A->lower[A->start[A->row[e]]]]))))
                return;
        }
    *found = 1;
}

/* The largest |b - A x| over |b| + |A| |x| of any row, which no scaling of A changes. */
void backward_error(const int *start, const int *column, const double *value, int n,
                    const double *x, const double *b, double *error)
{
    *error = 0;
    for (int i = 0; i < n; i++) {
        double residual = b[i], size = fabs(b[i]);
        for (int p = start[i]; p < start[i + 1]; p++)
            residual -= value[p] * x[column[p]], size += fabs(value[p] * x[column[p]]);
        if (fabs(residual) > *error * size) *error = fabs(residual) / size;
    }
}
