/* The compiled forms of the loops in loops.py, which says what each does and checks its arguments.
 * They are for float32, like those of the headers that follow; _float64.c has the others.
 *
 * Needs GCC or Clang. Matrices are C-contiguous. The functions are called through ctypes, which
 * releases the GIL; the module exists so that Python's tools build and find the library.
 */
#ifdef MODULE
#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#endif
#include <math.h>

#include "_vectors.h"

#include "_fused.h"
#include "_poisson.h"
#include "_products.h"
#include "_spikes.h"
#include "_weighted.h"

/* The best code that this processor runs: 0 is plain, 1 is AVX2 and 2 is AVX-512. */
EXPORT int level(void) {
#if defined(__x86_64__)
#define HAS __builtin_cpu_supports
    if (HAS("avx2") && HAS("fma"))
        return 1 + (HAS("avx512f") && HAS("avx512bw") && HAS("avx512dq") && HAS("avx512vl"));
#endif
    return 0;
}

/* A threshold of NaN matches nothing. The saturated values' places, from `origin`, join `high`. */
INLINE void clean_line(const void *raw, int integer, size width, const float *settings, size origin,
                       float *restrict out, uint8_t *restrict missing, size *high, size *counts) {
    const float offset = settings[0], saturation = settings[1], mark = settings[2];
    const float limit = settings[3];
    int32_t saturated = 0, marked = 0, at_limit = 0;
#define VALUE (integer ? ((const uint16_t *)raw)[j] : ((const float *)raw)[j])
    for (size j = 0; j < width; j++) {
        float v = VALUE;
        int32_t over = missing && v >= saturation, gone = missing && (v == mark) & !over;
        saturated += over, marked += gone, at_limit += v == limit;
        if (missing) missing[origin + j] = over | gone;
        out[origin + j] = over | gone ? 0 : v - offset;
    }
    for (size j = 0; saturated; j++)
        if (VALUE >= saturation) high[counts[1]++] = origin + j, saturated--;
    counts[0] += marked, counts[2] += at_limit;
}

LOOP clean(const char *raw, size integer, size rows, size levels, size width, size row_step,
           size level_step, const float *settings, float *out, uint8_t *missing, size *high,
           size *counts) {
#define CLEAN(integer, missing) \
    clean_line(line, integer, width, settings, origin, out, missing, high, counts)
    for (size row = 0; row < rows; row++)
        for (size level = 0; level < levels; level++) {
            const char *line = raw + row * row_step + level * level_step;
            const size origin = (row * levels + level) * width;
            if (integer && missing) CLEAN(1, missing);
            else if (integer) CLEAN(1, NULL);
            else if (missing) CLEAN(0, missing);
            else CLEAN(0, NULL);
        }
}

LOOP observed(const uint8_t *restrict missing, size count, float *restrict out) {
    for (size j = 0; j < count; j++) out[j] = 1 - missing[j];
}

/* Rows are adjacent in `raw`. Columns that are a power of two apart would evict each other from the
 * cache, so a tile is copied column by column and turned from there. An `item` of 2 bytes is uint16,
 * which becomes float32; float32 and float64 stay as they are. */
LOOP turn(const char *raw, size item, size rows, size levels, size width, size level_step,
          size column_step, void *out) {
    enum { ROWS = 128, COLUMNS = 16 };
#define TURN(From, To) { \
    To tile[COLUMNS][ROWS]; \
    for (size j = 0; j < columns; j++) \
        for (size row = 0; row < count; row++) \
            tile[j][row] = ((const From *)(corner + j * column_step))[row]; \
    for (size row = 0; row < count; row++) { \
        To *to = (To *)out + ((top + row) * levels + level) * width + first; \
        if (columns == COLUMNS) for (size j = 0; j < COLUMNS; j++) to[j] = tile[j][row]; \
        else for (size j = 0; j < columns; j++) to[j] = tile[j][row]; \
    } }
    for (size top = 0; top < rows; top += ROWS)
        for (size level = 0; level < levels; level++)
            for (size first = 0; first < width; first += COLUMNS) {
                const size count = least(ROWS, rows - top), columns = least(COLUMNS, width - first);
                const char *corner = raw + level * level_step + first * column_step + top * item;
                for (size j = COLUMNS; j < 2 * COLUMNS; j++)
                    for (size at = 0; at < count * item; at += 64)
                        __builtin_prefetch(corner + j * column_step + at);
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
                vec v = load(values + row * width + j, n), a = magnitude(v);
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

/* Put Huber's factors into weighted residuals and their weights; add the loss and the outliers. */
INLINE void reweight(float *pulls, float *weights, size width, float cutoff, double *sums) {
    const vec limit = all(cutoff), one = all(1);
    vec loss = {0}, outliers = {0};
    ALONG(0, width, {
        vec pull = load(pulls + j, n), w = load(weights + j, n), distance = {0};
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
            if (!any(far)) sums[0] += sum(squares);
            else reweight(out + at + first, new_weights + at + first, end - first, *cutoff, sums);
        }
}

LOOP over_variance(const float *weights, const float *signal, size count, const float *line,
                   float *out) {
    const vec slope = all(line[0]), floor = all(line[1]);
    ALONG(0, count, {
        const vec s = load(signal + j, n), w = weights ? load(weights + j, n) : all(1);
        store(out + j, w / (slope * choose(s < 0, all(0), s) + floor), n);
    });
}

/* `lines` has two axes, each as its length and its strides in `raw` and `out`. */
LOOP interpolate(const char *raw, size integer, const size *lines, size width, const size *steps,
                 const float *shares, char *out) {
    const float f = shares[0], g = shares[1];
#define MIX(Type) { \
    const Type *a = (const Type *)from, *b = (const Type *)(from + steps[0]); \
    const Type *c = (const Type *)(from + steps[1]), *d = (const Type *)(from + steps[0] + steps[1]); \
    for (size j = 0; j < width; j++) { \
        const float near = a[j] + f * ((float)b[j] - a[j]), far = c[j] + f * ((float)d[j] - c[j]); \
        to[j] = near + g * (far - near); \
    } }
    for (size first = 0; first < lines[0]; first++)
        for (size second = 0; second < lines[3]; second++) {
            const char *from = raw + first * lines[1] + second * lines[4];
            float *restrict to = (float *)(out + first * lines[2] + second * lines[5]);
            if (integer) MIX(uint16_t) else MIX(float)
        }
}

/* Sum runs of the middle axis of (outer, length, inner), from one of the `edges` to the next.
 * An `item` of 1 or 2 bytes is unsigned, and one of 4 is float32. */
LOOP sum_runs(const char *raw, size item, size outer, size length, size inner, size runs,
              const size *edges, float *restrict out) {
#define SUM_RUNS(Type, Total) \
    for (size line = 0; line < outer; line++) \
        for (size run = 0; run < runs; run++, out += inner) { \
            const Type *from = (const Type *)raw + (line * length + edges[run]) * inner; \
            const size count = edges[run + 1] - edges[run]; \
            if (inner == 1) { \
                Total total = 0; \
                for (size k = 0; k < count; k++) total += from[k]; \
                *out = total; \
                continue; \
            } \
            for (size j = 0; j < inner; j++) out[j] = from[j]; \
            for (size k = 1; k < count; k++) \
                for (size j = 0; j < inner; j++) out[j] += from[k * inner + j]; \
        }
    if (item == 1) { SUM_RUNS(uint8_t, uint32_t) }
    else if (item == 2) { SUM_RUNS(uint16_t, uint32_t) }
    else { SUM_RUNS(float, float) }
}

#ifdef MODULE
#define JOINED(a, b) a##b
#define INIT(name) JOINED(PyInit_, name)

static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "_loops"};

PyMODINIT_FUNC INIT(MODULE)(void) { return PyModuleDef_Init(&module); }
#endif
