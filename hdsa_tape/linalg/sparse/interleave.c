/* Copy `count` blocks of n rows and k directions into one of count · k directions, and back. */

#define EACH(count, k, statement)                                                           \
    for (long i = 0; i < n; i++)                                                            \
        UNROLLED for (int b = 0; b < (count); b++)                                          \
            for (int c = 0; c < (k); c++) {                                                 \
                double *const part = parts[b] + i * (k) + c;                                \
                double *const lane = whole + (i * (count) + b) * (k) + c;                   \
                statement;                                                                  \
            }

/* Constant sizes let the compiler keep the blocks' addresses in registers. */
#define BY_SHAPE(statement)                                                                 \
    if (k == 1 && count == 8) EACH(8, 1, statement)                                         \
    else if (k == 1) EACH(count, 1, statement)                                              \
    else if (k == 2) EACH(count, 2, statement)                                              \
    else if (k == 4) EACH(count, 4, statement)                                              \
    else EACH(count, k, statement)

void join(double *const *parts, int count, int n, int k, double *whole)
{
    BY_SHAPE(*lane = *part)
}

void split(double *const *parts, int count, int n, int k, double *whole)
{
    BY_SHAPE(*part = *lane)
}

/* A block may be listed twice. This leaves zero in `whole`, for the next product. */
void drain(double *const *parts, int count, int n, int k, double *whole)
{
    BY_SHAPE(*part += *lane; *lane = 0)
}
