/* Copy `count` blocks of n rows and k directions into one of count · k directions, and back. */

enum { JOIN, SPLIT, DRAIN };

#define MOVE(T, part, lane)                                                                 \
    if (how == JOIN) *(T *)(lane) = *(T *)(part);                                           \
    else if (how == SPLIT) *(T *)(part) = *(T *)(lane);                                     \
    else *(T *)(part) += *(T *)(lane), *(T *)(lane) = (T){0};

/* Two rows of two vectors at a time, transposed in registers. */
INLINE void move_pairs(int how, double *const *parts, int count, long n, double *whole)
{
    for (long i = 0; i < n; i += 2)
        UNROLLED for (int b = 0; b < count; b += 2) {
            Lanes2 *const p = (Lanes2 *)(parts[b] + i), *const q = (Lanes2 *)(parts[b + 1] + i);
            Lanes2 *const upper = ROW(Lanes2, whole + b, i, count);
            Lanes2 *const lower = ROW(Lanes2, whole + b, i + 1, count);
            const Lanes2 x = how == JOIN ? *p : *upper, y = how == JOIN ? *q : *lower;
            const Lanes2 first = {x[0], y[0]}, second = {x[1], y[1]};
            if (how == JOIN) *upper = first, *lower = second;
            else if (how == SPLIT) *p = first, *q = second;
            else *p += first, *q += second, *upper = *lower = (Lanes2){0};
        }
}

INLINE void move(int how, double *const *given, int count, long n, int k, double *whole)
{
    long done = 0;
    if (k == 1 && count % 2 == 0) {
        done = n - n % 2;
        if (count == 8) { /* so the addresses stay in registers */
            double *parts[8];
            for (int b = 0; b < 8; b++) parts[b] = given[b];
            move_pairs(how, parts, 8, done, whole);
        } else move_pairs(how, given, count, done, whole);
    }
    for (long i = done; i < n; i++)
        for (int b = 0; b < count; b++) {
            double *const part = given[b] + i * k, *const lane = whole + (i * count + b) * k;
            if (k == 1) { MOVE(Lanes1, part, lane) }
            else if (k == 2) { MOVE(Lanes2, part, lane) }
            else if (k == LANES(4)) { MOVE(Lanes4, part, lane) }
            else for (int c = 0; c < k; c++) { MOVE(Lanes1, part + c, lane + c) }
        }
}

void join(double *const *parts, int count, int n, int k, double *whole)
{
    move(JOIN, parts, count, n, k, whole);
}

void split(double *const *parts, int count, int n, int k, double *whole)
{
    move(SPLIT, parts, count, n, k, whole);
}

/* A block may be listed twice. This leaves zero in `whole`, for the next product. */
void drain(double *const *parts, int count, int n, int k, double *whole)
{
    move(DRAIN, parts, count, n, k, whole);
}
