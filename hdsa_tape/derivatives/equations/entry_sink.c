/* Goes before a generated assembly loop, and takes the place of PETSc's insertion in it.
 *
 * The loop adds the same entries in the same order each time, so the place of each in the CSR
 * arrays is looked up once. PETSc looks it up every time, which costs more than the integrals.
 */
#include <petsc.h>

typedef struct {
    const PetscInt *start, *column;
    double *value;
    PetscInt *place; /* NULL while the entries are being counted; -1 where not yet known */
    long count;
} Sink;

static inline void add_entries(Sink *sink, PetscInt m, const PetscInt *rows, PetscInt n,
                               const PetscInt *columns, const double *entries)
{
    if (sink->place) {
        PetscInt *place = sink->place + sink->count;
        if (place[0] < 0)
            for (PetscInt k = 0; k < m * n; k++) {
                place[k] = sink->start[rows[k / n]];
                while (sink->column[place[k]] != columns[k % n]) place[k]++;
            }
        for (PetscInt k = 0; k < m * n; k++) sink->value[place[k]] += entries[k];
    }
    sink->count += m * n;
}

#define MatSetValuesLocal(matrix, m, rows, n, columns, entries, mode) \
    add_entries((Sink *)(matrix), m, rows, n, columns, entries)
#define MatSetValuesBlockedLocal MatSetValuesLocal
