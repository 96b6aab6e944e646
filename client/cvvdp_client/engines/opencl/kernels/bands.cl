// From a level to its visual difference D, pooled. See `steps/contrast.py`, `sensitivity.py`, `masking.py` and
// `pooling.py`.

#define ACHROMATIC (float4)(1.0f, 0.0f, 0.0f, 1.0f)

typedef struct {
    float4 pyramid;
    float4 q, k[4];  // k[i] holds the weights from masker i to each channel
    float4 heat_weights;
    float blur[BLUR_RADIUS + 1];  // from the centre outwards
    float luminance_floor, contrast_limit, knot_origin, knot_density;
    float epsilon, p, gain, inverse_limit, heat_norm, heat_gain;
    int band;
} Band;

// Pixels read the table at different knots, which constant memory would serve one at a time.
INLINE void fetch_table(const Band b, __global const float4* tables, __local float4* table) {
    if (get_local_id(0) < KNOTS) table[get_local_id(0)] = tables[b.band * KNOTS + get_local_id(0)];
}

// S, with the gains of the channels and the band. `table` holds its log2 at each knot of luminance.
INLINE float4 sensitivity(const Band b, __local const float4* table, float luminance) {
    const float position = clamp((log2(luminance) - b.knot_origin) * b.knot_density, 0.0f, KNOTS - 1.0f);
    const int knot = min((int)position, KNOTS - 2);
    return exp2(table[knot] + (table[knot + 1] - table[knot]) * (position - knot));
}

INLINE Both contrast(const Band b, Both detail, float2 luminance) {
    return min(detail * divide(1.0f, luminance).xxxxyyyy, b.contrast_limit);
}

// (x + epsilon)^p - epsilon^p, which is exactly 0 at 0.
INLINE float4 spow(float4 x, float4 p, float epsilon) {
    return select((float4)0.0f, max(power(x + epsilon, p) - exp2(log2(epsilon) * p), 0.0f), x > 0.0f);
}

// D = N / (1 + M), saturated, from the blurred min(|T|, |R|) and from |T - R|, both raised to their powers.
INLINE float4 masked(const Band b, float4 m, float4 n) {
    const float4 mask = 1.0f + m.x * b.k[0] + m.y * b.k[1] + m.z * b.k[2] + m.w * b.k[3];
    return divide(n, mask + n * b.inverse_limit);
}

INLINE float4 energy(const Band b, float4 d) { return d * (d + 2.0f * b.epsilon); }

INLINE float heat(const Band b, float4 d) {
    const float4 terms = spow(d * b.heat_weights, b.heat_norm, b.epsilon);
    return spow(dot(terms, (float4)1.0f), divide(1.0f, b.heat_norm), b.epsilon).x * b.heat_gain;
}

// Mirrors an index into 0...size - 1, about the edge sample. A level too small for that is not blurred.
INLINE int reflected(int i, int size) { return clamp(i < size ? (int)abs(i) : 2 * size - 2 - i, 0, size - 1); }

INLINE void store_sum(__global float* results, ulong sums, int frame, float4 sum) {
    const ulong group = (frame * get_num_groups(1) + get_group_id(1)) * get_num_groups(0) + get_group_id(0);
    if (get_local_id(0) == 0) ((__global float4*)(results + sums))[group] = sum;
}

// Each group scores GROUP - 2 * BLUR_RADIUS columns of `rows` rows. The columns and rows around them feed the blur.
// `sums` and `heat_map` are offsets in `results`; the latter is 0 if no heat is wanted. Unless it is 0,
// `upper_sums` takes the achromatic channels' energies without the chromatic maskers, for the fast mode.
IN_GROUPS void score_band(const Band b, __global const float4* tables, __global const float4* test,
                          __global const float4* ref, __global const float4* coarser_test,
                          __global const float4* coarser_ref, __global float* results, ulong sums, ulong heat_map,
                          int2 size, int rows, ulong upper_sums) {
    __local float4 table[KNOTS], lines[2][GROUP];  // the lines are used in turn, which spares a barrier
    __local Both coarse_rows[4 * COARSE_COLUMNS];
    const int item = get_local_id(0), frame = get_group_id(2);
    const int left = (int)get_group_id(0) * (GROUP - 2 * BLUR_RADIUS) - BLUR_RADIUS, column = left + item;
    const int x = reflected(min(column, size.x + BLUR_RADIUS - 1), size.x), coarse_left = max(left, 0) / 2 - 1;
    const int first = get_group_id(1) * rows, end = min(first + rows, size.y);
    const bool is_needed = column < size.x + BLUR_RADIUS;
    const bool is_scored = item >= BLUR_RADIUS && item < GROUP - BLUR_RADIUS && column < size.x;
#define FETCH(j) fetch_coarse_row(coarse_rows, coarser_test, coarser_ref, halved(size), frame, j, coarse_left)
#define EXPANDED(j) expanded_across(coarse_rows, b.pyramid, j, coarse_left, x)

    int held = reflected(first - BLUR_RADIUS, size.y) / 2;  // the coarse row in `centre`
    EACH(k, 3) FETCH(held - 1 + k);
    fetch_table(b, tables, table);
    barrier(CLK_LOCAL_MEM_FENCE);
    Both above = EXPANDED(held - 1), centre = EXPANDED(held), below = EXPANDED(held + 1);
    float4 blurred[2 * BLUR_RADIUS + 1], differences[BLUR_RADIUS + 1], total = 0.0f;  // by row, the oldest first
    float4 upper = 0.0f;
    EACH(k, 2 * BLUR_RADIUS + 1) blurred[k] = 0.0f;
    EACH(k, BLUR_RADIUS + 1) differences[k] = 0.0f;

    for (int row = first - BLUR_RADIUS; row < end + BLUR_RADIUS; ++row) {
        // The pyramid. Past an edge, y runs backwards.
        const int y = reflected(row, size.y), move = y / 2 - held;
        const Both level = is_needed ? load_both(test, ref, place(size, frame, y, x)) : (Both)0.0f;
        if (move) {
            held += move;
            const Both next = EXPANDED(held + move), left_behind = centre;
            centre = move > 0 ? below : above;
            above = move > 0 ? left_behind : next, below = move > 0 ? next : left_behind;
        }
        const int next_move = reflected(row + 1, size.y) / 2 - held;
        if (next_move) FETCH(held + 2 * next_move);  // the barrier below makes it ready for the next row
        const float4 down = expansion(b.pyramid, y);
        const Both smooth = above * down.x + centre * down.y + below * down.z;

        // Contrast and sensitivity.
        const float2 luminance = max(smooth.s04, b.luminance_floor);
        const Both c = contrast(b, level - smooth, luminance);
        const float4 s = sensitivity(b, table, luminance.y), mutual = min(fabs(c.lo), fabs(c.hi)) * s;
        EACH(k, BLUR_RADIUS) differences[k] = differences[k + 1];
        differences[BLUR_RADIUS] = fabs(c.lo - c.hi) * s;

        // The masker's blur. This row adds to every row within reach, and that completes the oldest.
        EACH(k, 2 * BLUR_RADIUS)
            blurred[k] = blurred[k + 1] + mutual * b.blur[k < BLUR_RADIUS ? BLUR_RADIUS - k : k - BLUR_RADIUS];
        blurred[2 * BLUR_RADIUS] = mutual * b.blur[BLUR_RADIUS];
        __local float4* const line = lines[row & 1] + item;
        *line = blurred[0];
        barrier(CLK_LOCAL_MEM_FENCE);

        // Masking and pooling, of that oldest row.
        if (is_scored && row - BLUR_RADIUS >= first) {
            float4 masker = blurred[0] * b.blur[0];
            EACH(k, BLUR_RADIUS) masker += (line[-1 - k] + line[1 + k]) * b.blur[1 + k];
            const float4 m = spow(masker * b.gain, b.q, b.epsilon), n = spow(differences[0], b.p, b.epsilon);
            const float4 d = masked(b, m, n);
            total += energy(b, d);
            if (upper_sums) upper += energy(b, masked(b, m * ACHROMATIC, n * ACHROMATIC));
            if (heat_map) results[heat_map + place(size, frame, row - BLUR_RADIUS, x)] = heat(b, d);
        }
    }
    store_sum(results, sums, frame, group_sum(total, lines[0]));
    if (upper_sums) store_sum(results, upper_sums, frame, group_sum(upper, lines[0]));
#undef FETCH
#undef EXPANDED
}

// Adds to a sum and keeps what the rounding lost, since the base band is large where there are few pixels to a degree.
INLINE void add_carefully(float4* sum, float4* lost, float4 term) {
    const float4 corrected = term - *lost, next = *sum + corrected;
    *lost = (next - *sum) - corrected, *sum = next;
}

// One group for each frame. Contrast is against the band's mean luminance, and there is no masking.
IN_GROUPS void score_base_band(const Band b, __global const float4* tables, __global const float4* test,
                               __global const float4* ref, __global float* results, ulong sums, ulong heat_map,
                               int2 size) {
    __local float4 table[KNOTS], scratch[GROUP];
    fetch_table(b, tables, table);  // `group_sum` has the barrier for it
    const ulong first = place(size, get_group_id(2), 0, 0), end = first + place(size, 1, 0, 0);
    float4 sum = 0.0f, lost = 0.0f;
    for (ulong at = first + get_local_id(0); at < end; at += GROUP)
        add_carefully(&sum, &lost, max(load_both(test, ref, at).s0404, b.luminance_floor));
    const float2 luminance = divide(group_sum(sum, scratch).xy, (float)(end - first));
    const float4 s = sensitivity(b, table, luminance.y);
    sum = lost = 0.0f;
    for (ulong at = first + get_local_id(0); at < end; at += GROUP) {
        const Both c = contrast(b, load_both(test, ref, at), luminance);
        const float4 d = fabs(c.lo - c.hi) * s;
        add_carefully(&sum, &lost, energy(b, d));
        if (heat_map) results[heat_map + at] = heat(b, d);
    }
    store_sum(results, sums, get_group_id(2), group_sum(sum, scratch));
}
