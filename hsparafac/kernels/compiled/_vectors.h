/* Vectors of 32 bytes, of float32 or, with FLOAT64 defined, of float64. */
#include <stdint.h>
#include <string.h>

#if defined(__x86_64__)
#define TARGET __attribute__((target("avx2,fma")))
#define USABLE (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#else
#define TARGET
#define USABLE 1
#endif
#define EXPORT __attribute__((visibility("default")))
#define LOOP EXPORT TARGET void
#define INLINE static inline __attribute__((always_inline)) TARGET

#ifdef FLOAT64
typedef double real;
#define NAMED(name) name##_float64
#else
typedef float real;
#define NAMED(name) name##_float32
#endif

typedef int64_t size;
typedef real vec __attribute__((vector_size(32)));

/* TILE columns of a few lines stay in the first-level cache, and bound a float32 sum's length. */
enum { LANES = 32 / sizeof(real), TILE = 4096 / sizeof(real) };

/* Run a statement for each `n` <= LANES columns from `j`; `n` is a constant in all but the last. */
#define ALONG(first, end, ...)                                  \
    do {                                                        \
        size j = (first);                                       \
        for (; j + LANES <= (end); j += LANES) {                \
            const size n = LANES;                               \
            __VA_ARGS__                                         \
        }                                                       \
        if (j < (end)) {                                        \
            const size n = (end) - j;                           \
            __VA_ARGS__                                         \
        }                                                       \
    } while (0)

INLINE size least(size a, size b) { return a < b ? a : b; }

INLINE vec load(const real *from, size n) {
    vec v = {0};
    memcpy(&v, from, n * sizeof(real));
    return v;
}

INLINE void store(real *to, vec v, size n) { memcpy(to, &v, n * sizeof(real)); }

#ifdef FLOAT64
INLINE vec all(real x) { return (vec){x, x, x, x}; }

INLINE real sum(vec v) { return (v[0] + v[2]) + (v[1] + v[3]); }
#else
INLINE vec all(real x) { return (vec){x, x, x, x, x, x, x, x}; }

INLINE real sum(vec v) {
    typedef real half __attribute__((vector_size(16)));
    half h = (half){v[0], v[1], v[2], v[3]} + (half){v[4], v[5], v[6], v[7]};
    return (h[0] + h[2]) + (h[1] + h[3]);
}
#endif

#define EACH_OF_4(F) F(0) F(1) F(2) F(3)
