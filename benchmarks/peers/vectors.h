/* The widest vectors that the machine has. */
#include <math.h>
#include <stdint.h>
#if defined(__x86_64__)
#include <immintrin.h>
#endif

#ifdef __AVX512F__
#define WIDTH 16
#define MAX _mm512_max_ps
#define SQRT _mm512_sqrt_ps
#elif defined(__AVX2__)
#define WIDTH 8
#define MAX _mm256_max_ps
#define SQRT _mm256_sqrt_ps
#else
#define WIDTH 4
#endif

typedef float reals __attribute__((vector_size(4 * WIDTH)));
typedef uint32_t words __attribute__((vector_size(4 * WIDTH)));
typedef int32_t integers __attribute__((vector_size(4 * WIDTH)));
#define ALL(x) ((float)(x) - (reals){0})
#define REAL(x) __builtin_convertvector((integers)(x), reals)

#ifndef MAX
static inline reals MAX(reals a, reals b) {
    integers larger = a > b;
    return (reals)((larger & (integers)a) | (~larger & (integers)b));
}
static inline reals SQRT(reals a) {
    for (int lane = 0; lane < WIDTH; lane++) a[lane] = sqrtf(a[lane]);
    return a;
}
#endif
