/* The loops of fused.py, for either type: cast, offset, products and sums in one visit of raw values.
 *
 * The values are `count` lines. Each begins `starts[line]` bytes into `raw`, and has `runs` runs of
 * `width` adjacent values, `run_step` bytes apart. A GROUP of lines is cast a SPAN of columns at a
 * time into the first-level cache, with zeros past the ends, so no product has an edge to mind.
 *
 * `few` has `rank` lines, a multiple of four, and then a line of weights. They are `step` apart, and
 * padded with zeros to a multiple of 48. After the products come SUMS sums: of the values, of their
 * magnitudes, of their weighted squares, and of those that equal the limit.
 */
enum { GROUP = 12, SPAN = 1536 / sizeof(real), SUMS = 4, MOST_LINES = 64 };

typedef struct {
    const char *raw;
    size item, count;
    const size *starts;
    size runs, run_step, width;
    real offset, limit;
} Values;

typedef vec Tile[GROUP][SPAN / LANES];

INLINE void cast_run(const char *from, size item, size n, real offset, real *restrict to) {
    if (item == 2) for (size j = 0; j < n; j++) to[j] = ((const uint16_t *)from)[j] - offset;
    else if (item == 1) for (size j = 0; j < n; j++) to[j] = ((const uint8_t *)from)[j] - offset;
    else for (size j = 0; j < n; j++) to[j] = ((const real *)from)[j] - offset;
}

/* Fill the tile from a first line and column. Returns how many vectors of a line it has. */
INLINE size fetch(const Values *v, size line, size first, Tile tile) {
    const size lines = least(GROUP, v->count - line), n = least(SPAN, v->runs * v->width - first);
    const size vectors = (n + 3 * LANES - 1) / (3 * LANES) * 3;
    size run = first / v->width, within = first % v->width;
    for (size done = 0, part; done < n; done += part, run++, within = 0) {
        part = least(v->width - within, n - done);
        const char *base = v->raw + run * v->run_step + within * v->item;
        /* What the next tile will want, or near it. */
        const size ahead = within + part < v->width ? part * v->item
            : v->run_step * ((SPAN + v->width - 1) / v->width) - within * v->item;
        for (size at = 0; at < lines; at++) {
            const char *from = base + v->starts[line + at];
            for (size byte = 0; byte < part * v->item; byte += 64)
                __builtin_prefetch(from + ahead + byte, 0, 2);
            cast_run(from, v->item, part, v->offset, (real *)tile[at] + done);
        }
    }
    for (size at = 0; at < GROUP; at++) {
        const size filled = at < lines ? n : 0;
        if (filled < vectors * LANES)
            memset((real *)tile[at] + filled, 0, (vectors * LANES - filled) * sizeof(real));
    }
    return vectors;
}

#define START_SUMS(s) vec plain##s = {0}, whole##s = {0}, square##s = {0}, equal##s = {0};
#define ADD_SUMS(s, x, weight) \
    plain##s += x, whole##s += magnitude(x), square##s += x * weight * x; \
    equal##s += (vec)((mask)(x == limit) & (mask)all(1));
#define START_PRODUCTS(k) vec x##k = {0}, y##k = {0}, z##k = {0};

/* Sum along each line, into `out` of (rank + SUMS, line). */
static TARGET void along(const Values *v, const real *few, size rank, size step, real *out) {
    const vec limit = all(v->limit);
    Tile tile;
    vec sums[MOST_LINES + SUMS][GROUP];
    for (size line = 0; line < v->count; line += GROUP) {
        memset(sums, 0, (rank + SUMS) * sizeof sums[0]);
        for (size first = 0; first < v->runs * v->width; first += SPAN) {
            const size vectors = fetch(v, line, first, tile);
            const size lines = least(GROUP, v->count - line);
            for (size k = 0; k < rank; k += 4)
                for (size at = 0; at < lines; at += 3) {
                    const real *own = few + k * step + first;
                    EACH_OF_4(START_PRODUCTS)
                    for (size j = 0; j < vectors; j++) {
                        vec a = tile[at][j], b = tile[at + 1][j], c = tile[at + 2][j], l;
#define MULTIPLY(i) \
    l = load(own + i * step + j * LANES, LANES), x##i += a * l, y##i += b * l, z##i += c * l;
                        EACH_OF_4(MULTIPLY)
#undef MULTIPLY
                    }
#define KEEP(i) sums[k + i][at] += x##i, sums[k + i][at + 1] += y##i, sums[k + i][at + 2] += z##i;
                    EACH_OF_4(KEEP)
#undef KEEP
                }
            for (size at = 0; at < lines; at += 2) {
                START_SUMS(0) START_SUMS(1)
                for (size j = 0; j < vectors; j++) {
                    const vec weight = load(few + rank * step + first + j * LANES, LANES);
                    ADD_SUMS(0, tile[at][j], weight) ADD_SUMS(1, tile[at + 1][j], weight)
                }
#define KEEP(s) \
    sums[rank][at + s] += plain##s, sums[rank + 1][at + s] += whole##s; \
    sums[rank + 2][at + s] += square##s, sums[rank + 3][at + s] += equal##s;
                KEEP(0) KEEP(1)
#undef KEEP
            }
        }
        for (size k = 0; k < rank + SUMS; k++)
            for (size at = 0; at < least(GROUP, v->count - line); at++)
                out[k * v->count + line + at] = sum(sums[k][at]);
    }
}

INLINE void add_to(real *to, vec v) { store(to, load(to, LANES) + v, LANES); }

/* Sum across the lines, onto `out` of (rank + SUMS, column), whose lines are padded like `few`'s. */
static TARGET void across(const Values *v, const real *few, size rank, size step, real *out,
                          size out_step) {
    const vec limit = all(v->limit);
    Tile tile;
    for (size line = 0; line < v->count; line += GROUP)
        for (size first = 0; first < v->runs * v->width; first += SPAN) {
            const size vectors = fetch(v, line, first, tile);
            const size lines = least(GROUP, v->count - line);
            for (size k = 0; k < rank; k += 4)
                for (size j = 0; j < vectors; j += 3) {
                    const real *own = few + k * step + line;
                    real *to = out + k * out_step + first + j * LANES;
                    EACH_OF_4(START_PRODUCTS)
                    for (size at = 0; at < lines; at++) {
                        vec a = tile[at][j], b = tile[at][j + 1], c = tile[at][j + 2], l;
#define MULTIPLY(i) l = all(own[i * step + at]), x##i += a * l, y##i += b * l, z##i += c * l;
                        EACH_OF_4(MULTIPLY)
#undef MULTIPLY
                    }
#define KEEP(i) \
    add_to(to + i * out_step, x##i), add_to(to + i * out_step + LANES, y##i); \
    add_to(to + i * out_step + 2 * LANES, z##i);
                    EACH_OF_4(KEEP)
#undef KEEP
                }
            for (size j = 0; j < vectors; j++) {
                real *to = out + rank * out_step + first + j * LANES;
                START_SUMS(0) START_SUMS(1)
                for (size at = 0; at < lines; at += 2) {
                    ADD_SUMS(0, tile[at][j], all(few[rank * step + line + at]))
                    ADD_SUMS(1, tile[at + 1][j], all(few[rank * step + line + at + 1]))
                }
                add_to(to, plain0 + plain1), add_to(to + out_step, whole0 + whole1);
                add_to(to + 2 * out_step, square0 + square1);
                add_to(to + 3 * out_step, equal0 + equal1);
            }
        }
}

/* `settings` are the offset and the limit less the offset. Without an `out_step`, sum along. */
LOOP NAMED(fused)(const char *raw, size item, size count, const size *starts, size runs,
                  size run_step, size width, const real *settings, const real *few, size rank,
                  size step, real *out, size out_step) {
    const Values v = {raw, item, count, starts, runs, run_step, width, settings[0], settings[1]};
    if (out_step) across(&v, few, rank, step, out, out_step);
    else along(&v, few, rank, step, out);
}
