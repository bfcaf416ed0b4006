/* The entries of Z = A⁻¹ at the places of its factors, by Takahashi's recurrence on the panels.
 *
 * For a panel's columns J and the rows R below them, with A = L D U and unit triangles,
 *
 *     Z_RJ = −Z_RR L_RJ L_JJ⁻¹,   Z_JR = −U_JJ⁻¹ U_JR Z_RR,   Z_JJ = U_JJ⁻¹ (D⁻¹ L_JJ⁻¹ − U_JR Z_RJ).
 *
 * Z_RR is known from the later panels. It lacks only entries that meet a zero of the padding, or
 * that go into the padding, where nothing reads them but another zero.
 */

/* One row of R: those of L_RJ and U_JRᵀ, and the sums Z_RR L_RJ and Z_RRᵀ U_JRᵀ. */
typedef struct {
    Lanes8 l[PARTS(8)], u[PARTS(8)], x[PARTS(8)], y[PARTS(8)];
} Row;

/* Add the entries Z_rc and Z_cr. */
INLINE void add_both(Row *r, Row *c, double below, double above)
{
    FOR_PARTS(8) {
        r->x[h] += below * c->l[h], r->y[h] += above * c->u[h];
        c->x[h] += above * r->l[h], c->y[h] += below * r->u[h];
    }
}

/* Z's lower triangle goes into `lower` and its transposed upper one into `upper`, both laid out as
 * L's values are. `work` has 32 numbers for each row of the tallest panel, and `place` n. */
void invert(const Plan *A, int n, const Panels *L, const Panels *U, const double *inverse_pivot,
            double *lower, double *upper, double *diagonal, Row *work, int *place)
{
    for (int i = 0; i < n; i++) place[i] = -1;
    for (long p = L->panels - 1; p >= 0; p--) {
        const int j = A->first_column[p], w = L->width[p], m = L->height[p];
        const int *row = L->row + A->first_row[p];
        const size_t first = A->first_value[p], rest = first + TRIANGLE(w);
        const double *l = L->value + first, *u = U->value + first;
        memset(work, 0, sizeof(Row) * m);
        for (int r = 0; r < m; r++) {
            place[row[r]] = r;
            memcpy(work[r].l, L->value + rest + (size_t)r * w, 8 * w);
            memcpy(work[r].u, U->value + rest + (size_t)r * w, 8 * w);
        }
        for (int c = 0, end; c < m; c = end) {
            const int k = A->panel_of[row[c]], start = A->first_column[k], v = L->width[k];
            const int *rows = L->row + A->first_row[k];
            const double *below = lower + A->first_value[k], *above = upper + A->first_value[k];
            for (end = c; end < m && row[end] < start + v; end++) {
                Row *own = work + end;
                FOR_PARTS(8) {
                    own->x[h] += diagonal[row[end]] * own->l[h];
                    own->y[h] += diagonal[row[end]] * own->u[h];
                }
                for (int e = c; e < end; e++) {
                    const int at = TRIANGLE(row[end] - start) + row[e] - start;
                    add_both(own, work + e, below[at], above[at]);
                }
            }
            below += TRIANGLE(v), above += TRIANGLE(v);
            for (int q = 0; q < L->height[k] && rows[q] <= row[m - 1]; q++) {
                if (place[rows[q]] < 0) continue;
                Row own = work[place[rows[q]]];
                for (int e = c; e < end; e++) {
                    const size_t at = (size_t)q * v + row[e] - start;
                    add_both(&own, work + e, below[at], above[at]);
                }
                work[place[rows[q]]] = own;
            }
        }
        double Z[8][8] = {0};
        for (int a = 0; a < w; a++) {
            Z[a][a] = inverse_pivot[j + a];
            for (int b = a - 1; b >= 0; b--)
                for (int e = b + 1; e <= a; e++) Z[a][b] -= Z[a][e] * l[TRIANGLE(e) + b];
        }
        for (int r = 0; r < m; r++) {
            double *x = lower + rest + (size_t)r * w, *y = upper + rest + (size_t)r * w;
            for (int b = w - 1; b >= 0; b--) {
                x[b] = -((double *)work[r].x)[b], y[b] = -((double *)work[r].y)[b];
                for (int e = b + 1; e < w; e++)
                    x[b] -= x[e] * l[TRIANGLE(e) + b], y[b] -= y[e] * u[TRIANGLE(e) + b];
            }
            for (int a = 0; a < w; a++)
                for (int b = 0; b < w; b++) Z[a][b] -= ((double *)work[r].u)[a] * x[b];
            place[row[r]] = -1;
        }
        for (int a = w - 1; a >= 0; a--)
            for (int e = a + 1; e < w; e++)
                for (int b = 0; b < w; b++) Z[a][b] -= u[TRIANGLE(e) + a] * Z[e][b];
        for (int a = 0; a < w; a++) {
            diagonal[j + a] = Z[a][a];
            for (int b = 0; b < a; b++)
                lower[first + TRIANGLE(a) + b] = Z[a][b], upper[first + TRIANGLE(a) + b] = Z[b][a];
        }
    }
}
