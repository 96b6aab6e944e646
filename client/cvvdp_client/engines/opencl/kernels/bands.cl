// From a level to its visual difference D, pooled. See `steps/contrast.py`, `sensitivity.py`, `masking.py` and
// `pooling.py`.

#define ACHROMATIC (float4)(1.0f, 0.0f, 0.0f, 1.0f)
#define SECOND_HALF (float4)(0.0f, 0.0f, 1.0f, 1.0f)

typedef struct {
    float4 pyramid;
    float4 q, k[4];  // k[i] holds the weights from masker i to each channel
    float4 heat_weights;
    float4 q_offset;  // an offset is epsilon to that power
    float blur[BLUR_RADIUS + 1];  // from the centre outwards
    float luminance_floor, contrast_limit, knot_origin, knot_density;
    float epsilon, p, gain, inverse_limit, heat_norm, heat_root, heat_gain;
    float p_offset, norm_offset, root_offset;
    int band;
} Band;

// Pixels read the table at different knots, which constant memory would serve one at a time.
INLINE void fetch_table(const Band b, __global const float4* tables, __local float4* table) {
    if (get_local_id(0) < KNOTS) table[get_local_id(0)] = tables[b.band * KNOTS + get_local_id(0)];
}

// Where a luminance lies among the knots of the table, which holds log2 S with the gains of the channels and the band.
INLINE float table_position(const Band b, float luminance) {
    return clamp((log2(luminance) - b.knot_origin) * b.knot_density, 0.0f, KNOTS - 1.0f);
}

INLINE float4 sensitivity(const Band b, __local const float4* table, float luminance) {
    const float position = table_position(b, luminance);
    const int knot = min((int)position, KNOTS - 2);
    return exp2(table[knot] + (table[knot + 1] - table[knot]) * (position - knot));
}

// The same for the two channels of a work-item in a pair.
INLINE float2 own_sensitivity(const Band b, __local const float4* table, float luminance) {
    const float position = table_position(b, luminance);
    const int knot = min((int)position, KNOTS - 2);
    __local const float2* const own = (__local const float2*)(table + knot) + (get_local_id(0) & 1);
    return exp2(own[0] + (own[2] - own[0]) * (position - knot));
}

// (x + epsilon)^p - epsilon^p in two steps, which give exactly 0 at 0.
INLINE float4 raise(const Band b, float4 x, float4 p) {
    return select((float4)0.0f, power(x + b.epsilon, p), x > 0.0f);
}

INLINE float4 lowered(float4 raised, float4 offset) { return max(raised - offset, 0.0f); }

// D = N / (1 + M), saturated, from the blurred min(|T|, |R|) and from |T - R|, both raised to their powers.
INLINE float4 masked(const Band b, float4 m, float4 n) {
    const float4 mask = 1.0f + m.x * b.k[0] + m.y * b.k[1] + m.z * b.k[2] + m.w * b.k[3];
    return divide(n, mask + n * b.inverse_limit);
}

INLINE float4 energy(const Band b, float4 d) { return d * (d + 2.0f * b.epsilon); }

INLINE float heat(const Band b, float4 d) {
    const float4 terms = lowered(raise(b, d * b.heat_weights, b.heat_norm), b.norm_offset);
    return lowered(raise(b, dot(terms, (float4)1.0f), b.heat_root), b.root_offset).x * b.heat_gain;
}

// Mirrors an index into 0...size - 1, about the edge sample. A level too small for that is not blurred.
INLINE int reflected(int i, int size) { return clamp(i < size ? (int)abs(i) : 2 * size - 2 - i, 0, size - 1); }

INLINE void store_sum(__global float* results, ulong sums, int frame, float4 sum) {
    const ulong group = (frame * get_num_groups(1) + get_group_id(1)) * get_num_groups(0) + get_group_id(0);
    if (get_local_id(0) == 0) ((__global float4*)(results + sums))[group] = sum;
}

INLINE bool is_scored(int left, int place_in_strip, int width) {
    return place_in_strip >= BLUR_RADIUS && place_in_strip < GROUP - BLUR_RADIUS && left + place_in_strip < width;
}

// Each group scores GROUP - 2 * BLUR_RADIUS columns of `rows` rows. The columns and rows around them feed the blur.
// A pair of work-items takes each column as far as the powers. Masking mixes the channels, so one takes it from there.
// `sums` and `heat_map` are offsets in `results`; the latter is 0 if no heat is wanted. Unless it is 0,
// `upper_sums` takes the achromatic channels' energies without the chromatic maskers, for the fast mode.
IN_PAIRS void score_band(const Band b, __global const float4* tables, __global const float4* test,
                         __global const float4* ref, __global const float4* coarser_test,
                         __global const float4* coarser_ref, __global float* results, ulong sums, ulong heat_map,
                         int2 size, int rows, ulong upper_sums) {
    __local float4 table[KNOTS], coarse_rows[4 * COARSE_ROW], smooth[COARSE_ROW];
    __local float4 exponents[2], raised[2 * GROUP], totals[2 * GROUP];  // here, they take no registers
    __local float2 line[2 * GROUP];
    const int item = get_local_id(0), frame = get_group_id(2), second = item & 1;
    const int left = (int)get_group_id(0) * (GROUP - 2 * BLUR_RADIUS) - BLUR_RADIUS, column = left + (item >> 1);
    const int x = reflected(min(column, size.x + BLUR_RADIUS - 1), size.x), coarse_left = max(left, 0) / 2 - 1;
    const int first = get_group_id(1) * rows, end = min(first + rows, size.y);
    const bool expands = item < COARSE_ROW && coarse_left + (item >> 1) <= halved(size).x;
    __local const float4* const around = smooth + 2 * ((x >> 1) - coarse_left);
    const ulong start = place(size, frame, 0, 0), coarse_start = place(halved(size), frame, 0, 0);
    __global float* const heats = results + heat_map + (heat_map ? start : 0);
    test += start, ref += start, coarser_test += coarse_start, coarser_ref += coarse_start;
#define FETCH(j) fetch_coarse_row(coarse_rows, coarser_test, coarser_ref, halved(size), j, coarse_left)

    if (expands) {
        const int y = reflected(first - BLUR_RADIUS, size.y);
        EACH(k, 3) FETCH((y >> 1) - 1 + k);
        smooth[item] = expanded_down(coarse_rows, b.pyramid, y);
    }
    if (item < 2) exponents[item] = (item ? b.q.zwzw : b.q) * (1.0f - SECOND_HALF) + b.p * SECOND_HALF;
    totals[item] = 0.0f;  // of each column's energies, and then of its upper ones
    fetch_table(b, tables, table);
    barrier(CLK_LOCAL_MEM_FENCE);
    float2 blurred[2 * BLUR_RADIUS + 1], differences[BLUR_RADIUS + 1];  // by row, the oldest first
    EACH(k, 2 * BLUR_RADIUS + 1) blurred[k] = 0.0f;
    EACH(k, BLUR_RADIUS + 1) differences[k] = 0.0f;

    for (int row = first - BLUR_RADIUS; row < end + BLUR_RADIUS; ++row) {
        // The pyramid. Past an edge, y runs backwards.
        const int y = reflected(row, size.y), next = reflected(row + 1, size.y), move = (next >> 1) - (y >> 1);
        if (expands && move) FETCH((next >> 1) + move);
        float4 detail = -expanded_across(around + second, b.pyramid, x);
        if (column < size.x + BLUR_RADIUS) detail += load_own(test, ref, y * size.x + x);

        // Contrast and sensitivity.
        const float2 luminance = max(expanded_across(around, b.pyramid, x).xz, b.luminance_floor);
        const float4 c = min(detail * divide(1.0f, luminance).xxyy, b.contrast_limit);
        const float2 s = own_sensitivity(b, table, luminance.y), mutual = min(fabs(c.lo), fabs(c.hi)) * s;
        EACH(k, BLUR_RADIUS) differences[k] = differences[k + 1];
        differences[BLUR_RADIUS] = fabs(c.lo - c.hi) * s;

        // The masker's blur. This row adds to every row within reach, and that completes the oldest.
        EACH(k, 2 * BLUR_RADIUS)
            blurred[k] = blurred[k + 1] + mutual * b.blur[k < BLUR_RADIUS ? BLUR_RADIUS - k : k - BLUR_RADIUS];
        blurred[2 * BLUR_RADIUS] = mutual * b.blur[BLUR_RADIUS];
        line[item] = blurred[0];
        barrier(CLK_LOCAL_MEM_FENCE);
        if (expands) smooth[item] = expanded_down(coarse_rows, b.pyramid, next);

        // Masking and pooling, of that oldest row.
        const bool is_ready = row - BLUR_RADIUS >= first;
        if (is_ready && is_scored(left, item >> 1, size.x)) {
            float2 masker = blurred[0] * b.blur[0];
            EACH(k, BLUR_RADIUS) masker += (line[item - 2 - 2 * k] + line[item + 2 + 2 * k]) * b.blur[1 + k];
            raised[item] = raise(b, (float4)(masker * b.gain, differences[0]), exponents[second]);
        }
        barrier(CLK_LOCAL_MEM_FENCE);
        if (is_ready && is_scored(left, item, size.x)) {
            const float4 one = raised[2 * item], other = raised[2 * item + 1];
            const float4 m = lowered((float4)(one.lo, other.lo), b.q_offset);
            const float4 n = lowered((float4)(one.hi, other.hi), b.p_offset), d = masked(b, m, n);
            totals[item] += energy(b, d);
            if (upper_sums) totals[GROUP + item] += energy(b, masked(b, m * ACHROMATIC, n * ACHROMATIC));
            if (heat_map) heats[(uint)((row - BLUR_RADIUS) * size.x + left + item)] = heat(b, d);
        }
    }
    barrier(CLK_LOCAL_MEM_FENCE);
    store_sum(results, sums, frame, group_sum(totals[item], raised));
    if (upper_sums) store_sum(results, upper_sums, frame, group_sum(totals[GROUP | item], raised));
#undef FETCH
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
        const Both c = min(load_both(test, ref, at) * divide(1.0f, luminance).xxxxyyyy, b.contrast_limit);
        const float4 d = fabs(c.lo - c.hi) * s;
        add_carefully(&sum, &lost, energy(b, d));
        if (heat_map) results[heat_map + at] = heat(b, d);
    }
    store_sum(results, sums, get_group_id(2), group_sum(sum, scratch));
}
