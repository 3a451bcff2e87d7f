/* The products of loops.py, for either type. */

LOOP NAMED(square_sums)(const real *values, size rows, size width,
        const real *row_weights, const real *column_weights, real *by_row, real *by_column) {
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
LOOP NAMED(skinny_product)(const real *values, size rows, size width,
        const real *lines, size count, real *out) {
    for (size first = 0; first < width; first += TILE)
        for (size row = 0; row < rows; row += 3)
            for (size line = 0; line < count; line += 4) {
                /* Past the end the last row or line is repeated, and its result dropped. */
                const real *x = values + row * width;
                const real *y = values + least(row + 1, rows - 1) * width;
                const real *z = values + least(row + 2, rows - 1) * width;
#define START(k) \
    const real *line##k = lines + least(line + k, count - 1) * width; \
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
LOOP NAMED(transposed_product)(const real *values, size rows, size width,
        const real *few, size count, real *out, size step) {
    for (size first = 0; first < width; first += TILE / 2)
        for (size row = 0; row < rows; row += 3)
            for (size line = 0; line < count; line += 4) {
                const real *x = values + row * width;
                const real *y = values + least(row + 1, rows - 1) * width;
                const real *z = values + least(row + 2, rows - 1) * width;
#define FACTOR(r, k) all(row + r < rows && line + k < count ? few[(row + r) * count + line + k] : 0)
#define FACTORS(k) \
    real *to##k = out + (line + k) * step; \
    const vec x##k = FACTOR(0, k), y##k = FACTOR(1, k), z##k = FACTOR(2, k);
#define ADD(k) store(to##k + j, load(to##k + j, n) + a * x##k + b * y##k + c * z##k, n);
                EACH_OF_4(FACTORS)
                ALONG(first, least(first + TILE / 2, width), {
                    vec a = load(x + j, n), b = load(y + j, n), c = load(z + j, n);
                    EACH_OF_4(ADD)
                });
            }
}
