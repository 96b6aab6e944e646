// Reduce and expand. See `steps/pyramid.py`. `pyramid` is the kernel's outer, inner and middle tap.

// Mirrors an index into 0...size - 1, repeating the edge sample.
INLINE int mirrored(int i, int size) { return i < 0 ? -1 - i : i < size ? i : 2 * size - 1 - i; }

// The weights of coarse samples i / 2 - 1, i / 2 and i / 2 + 1 in sample i of an expansion.
INLINE float4 expansion(float4 pyramid, int i) {
    return 2.0f * (i & 1 ? (float4)(0.0f, pyramid.y, pyramid.y, 0.0f) : pyramid.xzxx);
}

// Column x of the next level, from five columns that are reduced down. Those beyond the level's right edge are 0.
INLINE Both reduced_across(__local const Both* in, float4 pyramid, int2 size, int x) {
    const Both sum = (in[0] + in[4]) * pyramid.x + (in[1] + in[3]) * pyramid.y + in[2] * pyramid.z;
    if (x < halved(size).x - 1) return sum;
    __local const Both* const last = in + 3 - (size.x & 1);
    // The edge term follows the parity of the height, as in the published metric.
    return sum + (size.y & 1 ? last[0] * pyramid.y + last[-1] * pyramid.x : last[0] * pyramid.x);
}

// Each group reads GROUP columns, and writes (GROUP - 4) / 2 columns of `rows` rows of the next level.
IN_GROUPS void reduce(__global const float4* test, __global const float4* ref, __global float4* coarser_test,
                      __global float4* coarser_ref, int2 size, int rows, float4 pyramid) {
    __local Both lines[2][GROUP];  // used in turn, which spares a barrier
    const int item = get_local_id(0), frame = get_group_id(2), left = get_group_id(0) * (GROUP - 4);
    const int2 coarse = halved(size);
    const int first = get_group_id(1) * rows, end = min(first + rows, coarse.y);
    const int x = left + item - 2, out_x = left / 2 + item;
#define ROW(j) \
    (x < size.x ? load_both(test, ref, place(size, frame, mirrored(j, size.y), mirrored(x, size.x))) : (Both)0.0f)

    Both far_above = ROW(2 * first - 2), above = ROW(2 * first - 1), centre = ROW(2 * first);
    for (int y = first; y < end; ++y) {
        const Both below = ROW(2 * y + 1), far_below = ROW(2 * y + 2);
        lines[y & 1][item] = (far_above + far_below) * pyramid.x + (above + below) * pyramid.y + centre * pyramid.z;
        far_above = centre, above = below, centre = far_below;
        barrier(CLK_LOCAL_MEM_FENCE);
        if (item < (GROUP - 4) / 2 && out_x < coarse.x) {
            const Both sum = reduced_across(lines[y & 1] + 2 * item, pyramid, size, out_x);
            const ulong at = place(coarse, frame, y, out_x);
            coarser_test[at] = sum.lo, coarser_ref[at] = sum.hi;
        }
    }
#undef ROW
}

// The part of a row of the coarser level that expands to GROUP columns. Four rows are kept, row j at j & 3.
#define COARSE_COLUMNS (GROUP / 2 + 2)

// The group copies row j, from column `left` on. Edges are clamped.
INLINE void fetch_coarse_row(__local Both* kept, __global const float4* test, __global const float4* ref, int2 coarse,
                             int frame, int j, int left) {
    const int item = get_local_id(0);
    if (item >= COARSE_COLUMNS || left + item > coarse.x) return;
    const ulong at = place(coarse, frame, clamp(j, 0, coarse.y - 1), clamp(left + item, 0, coarse.x - 1));
    kept[(j & 3) * COARSE_COLUMNS + item] = load_both(test, ref, at);
}

// That row expanded across, at column x of the finer level.
INLINE Both expanded_across(__local const Both* kept, float4 pyramid, int j, int left, int x) {
    __local const Both* const in = kept + (j & 3) * COARSE_COLUMNS + x / 2 - left;
    const float4 weights = expansion(pyramid, x);
    return in[-1] * weights.x + in[0] * weights.y + in[1] * weights.z;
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
