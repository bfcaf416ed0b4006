/* Goes before each kernel file. A block is row-major, so that the directions of one row are the
 * lanes of one vector, and a matrix entry is read once for all of them.
 */
#include <stddef.h>

typedef double Lanes1;
typedef double Lanes2 __attribute__((vector_size(16), aligned(8), may_alias));
typedef double Lanes4 __attribute__((vector_size(32), aligned(8), may_alias));
typedef double Lanes8 __attribute__((vector_size(64), aligned(8), may_alias));

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8")
#define ROW(T, block, i, k) (*(T *)((block) + (size_t)(i) * (k)))

/* A processor's own prefetcher stops at the end of each page. This many entries reach past it. */
#define AHEAD 512
