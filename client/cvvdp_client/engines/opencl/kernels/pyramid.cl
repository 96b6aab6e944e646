// Reduce and expand. See `steps/pyramid.py`. `pyramid` is the kernel's outer, inner and middle tap.

// Mirrors an index into 0...size - 1, repeating the edge sample.
INLINE int mirrored(int i, int size) { return i < 0 ? -1 - i : i < size ? i : 2 * size - 1 - i; }

// The weights of coarse samples i / 2 - 1, i / 2 and i / 2 + 1 in sample i of an expansion.
INLINE float4 expansion(float4 pyramid, int i) {
    return 2.0f * (i & 1 ? (float4)(0.0f, pyramid.y, pyramid.y, 0.0f) : pyramid.xzxx);
}

// Column x of the next level, from five columns that are reduced down. Those beyond the level's right edge are 0.
INLINE float4 reduced_across(__local const float4* in, float4 pyramid, int2 size, int x) {
    const float4 sum = (in[0] + in[4]) * pyramid.x + (in[1] + in[3]) * pyramid.y + in[2] * pyramid.z;
    if (x < halved(size).x - 1) return sum;
    __local const float4* const last = in + 3 - (size.x & 1);
    // The edge term follows the parity of the height, as in the published metric.
    return sum + (size.y & 1 ? last[0] * pyramid.y + last[-1] * pyramid.x : last[0] * pyramid.x);
}

// Each group reads GROUP columns, and writes (GROUP - 4) / 2 columns of `rows` rows of the next level.
IN_GROUPS void reduce(__global const float4* level, __global float4* coarser, int2 size, int rows, float4 pyramid) {
    __local float4 lines[2][GROUP];  // used in turn, which spares a barrier
    const int item = get_local_id(0), frame = get_group_id(2), left = get_group_id(0) * (GROUP - 4);
    const int2 coarse = halved(size);
    const int first = get_group_id(1) * rows, end = min(first + rows, coarse.y);
    const int x = left + item - 2, out_x = left / 2 + item;
#define ROW(j) (x < size.x ? level[place(size, frame, mirrored(j, size.y), mirrored(x, size.x))] : (float4)0.0f)

    float4 far_above = ROW(2 * first - 2), above = ROW(2 * first - 1), centre = ROW(2 * first);
    for (int y = first; y < end; ++y) {
        const float4 below = ROW(2 * y + 1), far_below = ROW(2 * y + 2);
        lines[y & 1][item] = (far_above + far_below) * pyramid.x + (above + below) * pyramid.y + centre * pyramid.z;
        far_above = centre, above = below, centre = far_below;
        barrier(CLK_LOCAL_MEM_FENCE);
        if (item < (GROUP - 4) / 2 && out_x < coarse.x)
            coarser[place(coarse, frame, y, out_x)] = reduced_across(lines[y & 1] + 2 * item, pyramid, size, out_x);
    }
#undef ROW
}

// In a group of pairs, an even work-item takes the first two channels, and an odd one the others. This gives its two
// of the test, and then of the reference.
INLINE float4 load_own(__global const float4* test, __global const float4* ref, uint at) {
    const uint own = 2 * at + (get_local_id(0) & 1);
    return (float4)(((__global const float2*)test)[own], ((__global const float2*)ref)[own]);
}

// The values in the part of a row of the coarser level that expands to GROUP columns. A work-item looks after one.
#define COARSE_ROW (2 * (GROUP / 2 + 2))

// Keeps its value of row j at j & 3, where the part starts at column `left`. Edges are clamped.
INLINE void fetch_coarse_row(__local float4* kept, __global const float4* test, __global const float4* ref, int2 coarse,
                             int j, int left) {
    const int item = get_local_id(0), column = clamp(left + (item >> 1), 0, coarse.x - 1);
    kept[(j & 3) * COARSE_ROW + item] = load_own(test, ref, clamp(j, 0, coarse.y - 1) * coarse.x + column);
}

// Its value of those rows, expanded down to row y of the finer level.
INLINE float4 expanded_down(__local const float4* kept, float4 pyramid, int y) {
    const float4 down = expansion(pyramid, y);
    float4 rows[3];
    EACH(k, 3) rows[k] = kept[(((y >> 1) - 1 + k) & 3) * COARSE_ROW + get_local_id(0)];
    return rows[0] * down.x + rows[1] * down.y + rows[2] * down.z;
}

// Column x of the finer level, from such values about the coarse column that holds it.
INLINE float4 expanded_across(__local const float4* in, float4 pyramid, int x) {
    return 2.0f * (x & 1 ? (in[0] + in[2]) * pyramid.y : (in[-2] + in[2]) * pyramid.x + in[0] * pyramid.z);
}

// fine += expand(coarse), where both are a band's heat at that offset in `results`.
IN_GROUPS void add_expanded(__global float* results, ulong fine, ulong coarse, int2 size, float4 pyramid) {
    const int x = get_global_id(0), y = get_global_id(1), frame = get_global_id(2);
    if (x >= size.x) return;
    const int2 small = halved(size);
    const float4 across = expansion(pyramid, x), down = expansion(pyramid, y);
    float rows[3];
    EACH(k, 3) {
        const int row = clamp(y / 2 - 1 + k, 0, small.y - 1);
        __global const float* const in = results + coarse + place(small, frame, row, 0);
        rows[k] = in[max(x / 2 - 1, 0)] * across.x + in[x / 2] * across.y + in[min(x / 2 + 1, small.x - 1)] * across.z;
    }
    results[fine + place(size, frame, y, x)] += rows[0] * down.x + rows[1] * down.y + rows[2] * down.z;
}
