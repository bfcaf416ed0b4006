/* Goes before each kernel file. A block is row-major, so that the directions of one row are the
 * lanes of a few vectors, and a matrix entry is read once for all of them.
 */
#include <stddef.h>

/* The doubles in a register. GCC would pass a longer vector through memory, at half the speed. */
#if defined(WIDEST)
#elif defined(__AVX512F__)
#define WIDEST 8
#elif defined(__AVX__)
#define WIDEST 4
#else
#define WIDEST 2
#endif

#define LANES(k) ((k) < WIDEST ? (k) : WIDEST)
#define PARTS(k) ((k) / LANES(k))
#define VECTOR(k) __attribute__((vector_size(8 * LANES(k)), aligned(8), may_alias))

/* A row of k directions is PARTS(k) of these. */
typedef double Lanes1;
typedef double Lanes2 VECTOR(2);
typedef double Lanes4 VECTOR(4);
typedef double Lanes8 VECTOR(8);

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8")
#define FOR_PARTS(k) UNROLLED for (int h = 0; h < PARTS(k); h++)
#define ROW(T, block, i, stride) ((T *)((block) + (size_t)(i) * (stride)))

/* A processor's own prefetcher stops at the end of each page. This many entries reach past it. */
#define AHEAD 512
