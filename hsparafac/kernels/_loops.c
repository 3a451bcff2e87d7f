/* The compiled forms of the loops in loops.py, which says what each does and checks its arguments.
 *
 * Needs GCC or Clang. Matrices are C-contiguous. The functions are called through ctypes, which
 * releases the GIL; the module exists so that Python's tools build and find the library.
 */
#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <math.h>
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

typedef int64_t size;
typedef float vec __attribute__((vector_size(32)));
typedef int32_t mask __attribute__((vector_size(32)));

/* TILE columns of a few lines stay in the first-level cache, and bound a float32 sum's length. */
enum { LANES = 8, TILE = 1024, STRIP = 64 };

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

INLINE vec load(const float *from, size n) {
    vec v = {0};
    memcpy(&v, from, n * sizeof(float));
    return v;
}

INLINE void store(float *to, vec v, size n) { memcpy(to, &v, n * sizeof(float)); }

INLINE vec all(float x) { return (vec){x, x, x, x, x, x, x, x}; }

INLINE vec choose(mask where, vec a, vec b) { return (vec)((where & (mask)a) | (~where & (mask)b)); }

INLINE float sum(vec v) {
    typedef float half __attribute__((vector_size(16)));
    half h = (half){v[0], v[1], v[2], v[3]} + (half){v[4], v[5], v[6], v[7]};
    return (h[0] + h[2]) + (h[1] + h[3]);
}

EXPORT int usable(void) { return USABLE; }

/* A threshold of NaN matches nothing. */
INLINE void clean_line(const void *raw, int integer, size width, const float *settings,
                       float *restrict out, uint8_t *restrict missing, size *counts) {
    const float offset = settings[0], saturation = settings[1], mark = settings[2];
    const float limit = settings[3];
    int32_t saturated = 0, marked = 0, at_limit = 0;
    for (size j = 0; j < width; j++) {
        float v = integer ? ((const uint16_t *)raw)[j] : ((const float *)raw)[j];
        int32_t high = missing && v >= saturation, gone = missing && (v == mark) & !high;
        saturated += high, marked += gone, at_limit += v == limit;
        if (missing) missing[j] = high | gone;
        out[j] = high | gone ? 0 : v - offset;
    }
    counts[0] += marked, counts[1] += saturated, counts[2] += at_limit;
}

LOOP clean(const char *raw, size integer, size rows, size levels, size width, size row_step,
           size level_step, const float *settings, float *out, uint8_t *missing, size *counts) {
    for (size row = 0; row < rows; row++)
        for (size level = 0; level < levels; level++) {
            const char *line = raw + row * row_step + level * level_step;
            size at = (row * levels + level) * width;
            if (integer && missing) clean_line(line, 1, width, settings, out + at, missing + at, counts);
            else if (integer) clean_line(line, 1, width, settings, out + at, NULL, counts);
            else if (missing) clean_line(line, 0, width, settings, out + at, missing + at, counts);
            else clean_line(line, 0, width, settings, out + at, NULL, counts);
        }
}

/* Rows are adjacent in `raw`, so it is turned a STRIP of columns at a time while the next is fetched.
 * An `item` of 2 bytes is uint16, which becomes float32; float32 and float64 stay as they are. */
LOOP turn(const char *raw, size item, size rows, size levels, size width, size level_step,
          size column_step, void *out) {
#define TURN(From, To) \
    for (size row = 0; row < rows; row++) \
        for (size j = first; j < end; j++) \
            ((To *)out)[(row * levels + level) * width + j] = \
                ((const From *)(plane + j * column_step))[row];
    for (size level = 0; level < levels; level++)
        for (size first = 0; first < width; first += STRIP) {
            const char *plane = raw + level * level_step;
            const size end = least(first + STRIP, width);
            for (size j = end; j < least(end + STRIP, width); j++)
                for (size at = 0; at < least(rows * item, 1024); at += 64)
                    __builtin_prefetch(plane + j * column_step + at);
            if (item == 2) TURN(uint16_t, float)
            else if (item == 4) TURN(float, float)
            else TURN(double, double)
        }
}

LOOP count_gaps(const uint8_t *restrict missing, size rows, size width, size *by_row,
                int32_t *restrict by_column) {
    for (size row = 0; row < rows; row++, missing += width) {
        int32_t count = 0;
        for (size j = 0; j < width; j++) count += missing[j], by_column[j] += missing[j];
        by_row[row] = count;
    }
}

LOOP totals(const float *values, size rows, size width, double *by_row, float *by_column) {
    for (size first = 0; first < width; first += TILE)
        for (size row = 0; row < rows; row++) {
            vec plain = {0}, absolute = {0};
            ALONG(first, least(first + TILE, width), {
                vec v = load(values + row * width + j, n), a = (vec)((mask)v & INT32_MAX);
                plain += v, absolute += a;
                if (by_column) {
                    store(by_column + j, load(by_column + j, n) + v, n);
                    store(by_column + width + j, load(by_column + width + j, n) + a, n);
                }
            });
            by_row[row] += sum(plain), by_row[rows + row] += sum(absolute);
        }
}

LOOP rescale(float *values, size rows, size width, const float *by_row, const float *by_column) {
    for (size row = 0; row < rows; row++, values += width) {
        vec scale = all(by_row ? by_row[row] : 1);
        ALONG(0, width, {
            vec v = load(values + j, n) * scale;
            store(values + j, by_column ? v * load(by_column + j, n) : v, n);
        });
    }
}

LOOP square_sums(const float *values, size rows, size width, const float *row_weights,
                 const float *column_weights, float *by_row, float *by_column) {
    for (size row = 0; row < rows; row++, values += width) {
        vec total = {0}, weight = all(row_weights[row]);
        ALONG(0, width, {
            vec v = load(values + j, n);
            total += v * v * load(column_weights + j, n);
            store(by_column + j, load(by_column + j, n) + v * v * weight, n);
        });
        by_row[row] = sum(total);
    }
}

/* Both products take three rows and four lines at a time, which fills the sixteen registers. */
#define EACH_OF_4(F) F(0) F(1) F(2) F(3)

LOOP skinny_product(const float *values, size rows, size width, const float *lines, size count,
                    float *out) {
    for (size first = 0; first < width; first += TILE)
        for (size row = 0; row < rows; row += 3)
            for (size line = 0; line < count; line += 4) {
                /* Past the end the last row or line is repeated, and its result dropped. */
                const float *x = values + row * width;
                const float *y = values + least(row + 1, rows - 1) * width;
                const float *z = values + least(row + 2, rows - 1) * width;
#define START(k) \
    const float *line##k = lines + least(line + k, count - 1) * width; \
    vec x##k = {0}, y##k = {0}, z##k = {0};
#define STEP(k) l = load(line##k + j, n), x##k += a * l, y##k += b * l, z##k += c * l;
#define FINISH(k) \
    if (line + k < count) { \
        out[row * count + line + k] += sum(x##k); \
        if (row + 1 < rows) out[(row + 1) * count + line + k] += sum(y##k); \
        if (row + 2 < rows) out[(row + 2) * count + line + k] += sum(z##k); \
    }
                EACH_OF_4(START)
                ALONG(first, least(first + TILE, width), {
                    vec a = load(x + j, n), b = load(y + j, n), c = load(z + j, n), l;
                    EACH_OF_4(STEP)
                });
                EACH_OF_4(FINISH)
            }
}

/* `out` has a multiple of four lines, `step` apart. */
LOOP transposed_product(const float *values, size rows, size width, const float *few, size count,
                        float *out, size step) {
    for (size first = 0; first < width; first += TILE / 2)
        for (size row = 0; row < rows; row += 3)
            for (size line = 0; line < count; line += 4) {
                const float *x = values + row * width;
                const float *y = values + least(row + 1, rows - 1) * width;
                const float *z = values + least(row + 2, rows - 1) * width;
#define FACTOR(r, k) all(row + r < rows && line + k < count ? few[(row + r) * count + line + k] : 0)
#define FACTORS(k) \
    float *to##k = out + (line + k) * step; \
    const vec x##k = FACTOR(0, k), y##k = FACTOR(1, k), z##k = FACTOR(2, k);
#define ADD(k) store(to##k + j, load(to##k + j, n) + a * x##k + b * y##k + c * z##k, n);
                EACH_OF_4(FACTORS)
                ALONG(first, least(first + TILE / 2, width), {
                    vec a = load(x + j, n), b = load(y + j, n), c = load(z + j, n);
                    EACH_OF_4(ADD)
                });
            }
}

/* Put Huber's factors into weighted residuals and their weights; add the loss and the outliers. */
INLINE void reweight(float *pulls, float *weights, size width, float cutoff, double *sums) {
    const vec limit = all(cutoff), one = all(1);
    vec loss = {0}, outliers = {0};
    ALONG(0, width, {
        vec pull = load(pulls + j, n), w = load(weights + j, n), distance;
        vec square = pull / choose(w > 0, w, one) * pull;
        mask far = square > limit * limit;
        for (int k = 0; k < LANES; k++) distance[k] = sqrtf(square[k]);
        vec factor = choose(far, limit / distance, one);
        loss += choose(far, limit * (distance + distance - limit), square);
        outliers += (vec)(far & (mask)one);
        store(pulls + j, pull * factor, n), store(weights + j, w * factor, n);
    });
    sums[0] += sum(loss), sums[2] += sum(outliers);
}

/* `sums` has the loss, the weighted sum of squares and the number of outliers. */
LOOP residuals(const float *values, size rows, size width, const float *weights,
               const float *loadings, const float *lines, size rank, const float *cutoff,
               float *out, float *new_weights, double *sums) {
    const vec bound = all(cutoff ? *cutoff * *cutoff : 0);
    for (size first = 0; first < width; first += TILE)
        for (size row = 0; row < rows; row++) {
            const size at = row * width, end = least(first + TILE, width);
            vec squares = {0};
            mask far = {0};
            for (size line = 0; line < rank; line += 4) {
                const float *from = (line ? out : values) + at;
#define LOADING(k) \
    const float *line##k = lines + least(line + k, rank - 1) * width; \
    const vec c##k = all(line + k < rank ? loadings[row * rank + line + k] : 0);
#define FITTED(k) + c##k * load(line##k + j, n)
#define RESIDUAL (load(from + j, n) - (EACH_OF_4(FITTED)))
                EACH_OF_4(LOADING)
                if (line + 4 < rank) ALONG(first, end, store(out + at + j, RESIDUAL, n););
                else ALONG(first, end, {
                    vec e = RESIDUAL, w = weights ? load(weights + at + j, n) : all(1);
                    store(out + at + j, e * w, n);
                    squares += e * w * e;
                    if (cutoff) far |= e * w * e > bound, store(new_weights + at + j, w, n);
                });
            }
            sums[1] += sum(squares);
            if (sum((vec)(far & (mask)all(1))) == 0) sums[0] += sum(squares);
            else reweight(out + at + first, new_weights + at + first, end - first, *cutoff, sums);
        }
}

static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "_loops"};

PyMODINIT_FUNC PyInit__loops(void) { return PyModuleDef_Init(&module); }
