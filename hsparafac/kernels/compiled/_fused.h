/* The loops of fused.py, for either type: cast, offset, products and sums in one visit.
 *
 * The values are `count` lines. Each begins `starts[line]` bytes into `raw`, and has `runs` runs of
 * `width` adjacent values, `run_step` bytes apart. A GROUP of lines is cast a SPAN of columns at a
 * time into the first-level cache, with zeros past the ends, so no product has an edge to mind.
 *
 * `few` has `rank` lines, a multiple of four, and then a line of weights. They are `step` apart,
 * and padded with zeros to a multiple of 48. After the products come SUMS sums: of the values, of
 * their magnitudes, of their weighted squares, and of those that equal the limit.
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

INLINE real cast(const char *from, size item) {
    if (item > 2) return *(const real *)from;
    return item == 2 ? *(const uint16_t *)from : *(const uint8_t *)from;
}

INLINE vec cast_vector(const char *from, size item) {
    typedef int32_t whole __attribute__((vector_size(4 * LANES)));
    if (item > 2) return load((const real *)from, LANES);
    whole v;
    for (int lane = 0; lane < LANES; lane++)
        v[lane] = item == 2 ? ((const uint16_t *)from)[lane] : ((const uint8_t *)from)[lane];
    return __builtin_convertvector(v, vec);
}

/* Cast `n` columns of some lines from column `first`. `item` is a constant once inlined. */
INLINE void cast_lines(const Values *v, size item, const size *starts, size lines, size first,
                       size n, Tile tile) {
    const char *const raw = v->raw;
    const real offset = v->offset;
    const size width = v->width, run_step = v->run_step;
    size run = first / width, within = first % width;
    if (width < LANES) {
        size places[SPAN];
        for (size j = 0; j < n; j++) {
            places[j] = run * run_step + within * item;
            if (++within == width) within = 0, run++;
        }
        for (size at = 0; at < lines; at++) {
            char adjacent[SPAN * sizeof(real)] __attribute__((aligned(8)));
            for (size j = 0; j < n; j++)
                memcpy(adjacent + j * item, raw + starts[at] + places[j], item);
            for (size j = 0; j < n; j++)
                ((real *)tile[at])[j] = cast(adjacent + j * item, item) - offset;
        }
        return;
    }
    for (size done = 0, part; done < n; done += part, run++, within = 0) {
        part = least(width - within, n - done);
        /* What the next tile will want, or near it. */
        const size ahead = within + part < width ? part * item
            : run_step * ((SPAN + width - 1) / width) - within * item;
        for (size at = 0; at < lines; at++) {
            const char *from = raw + starts[at] + run * run_step + within * item;
            real *to = (real *)tile[at] + done;
#define CAST(j) store(to + (j), cast_vector(from + (j) * item, item) - offset, LANES);
#define CAST_NEXT(k) CAST(j + k * LANES)
            size j = 0;
            for (; j + 4 * LANES <= part; j += 4 * LANES) {
                for (size byte = 0; byte < 4 * LANES * item; byte += 64)
                    __builtin_prefetch(from + j * item + ahead + byte, 0, 2);
                EACH_OF_4(CAST_NEXT)
            }
            for (; j + LANES <= part; j += LANES) CAST(j)
            if (j < part && j) CAST(part - LANES)
            else for (; j < part; j++) to[j] = cast(from + j * item, item) - offset;
        }
    }
}

/* Fill the tile from a first line and column. Returns how many vectors of a line it has. */
static TARGET size fetch(const Values *v, size line, size first, Tile tile) {
    const size lines = least(GROUP, v->count - line), n = least(SPAN, v->runs * v->width - first);
    const size vectors = (n + 3 * LANES - 1) / (3 * LANES) * 3;
    if (v->item == 2) cast_lines(v, 2, v->starts + line, lines, first, n, tile);
    else if (v->item == 1) cast_lines(v, 1, v->starts + line, lines, first, n, tile);
    else cast_lines(v, sizeof(real), v->starts + line, lines, first, n, tile);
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

/* Sum across the lines, onto `out` of (rank + SUMS, column), which is padded like `few`. */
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
