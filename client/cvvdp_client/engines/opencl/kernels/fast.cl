// Band 0 in the fast mode. See "The fast mode" in docs/metric.md.
//
// A frame's detail is its light less the expansion of its reduction. Each axis has a ring of them, [slot][row][column].
// A word holds the upper half of the test's detail less the reference's, and then the upper half of the reference's.

#define HALF_ERROR 0x1p-7f  // relative

INLINE uint halves(float upper, float lower) { return (as_uint(upper) & 0xffff0000) | as_uint(lower) >> 16; }

// Leaves the reduced light of a block in level 1, for `temporal_channels` to filter there. With `slots`, it also stores
// the details, from `slot` on. Each group reads GROUP columns, and writes GROUP - 8 of them for `rows` coarse rows.
IN_GROUPS void reduce_light(const Decoding test_decoding, __global const uchar* test, __global const Tap* test_resize,
                            const Decoding ref_decoding, __global const uchar* ref, __global const Tap* ref_resize,
                            const Emission e, __global float4* coarser_test, __global float4* coarser_ref,
                            __global uint* achromatic, __global uint* red_green, __global uint* yellow_violet,
                            int slots, int slot, int2 size, int rows, float4 pyramid) {
    __local Both line[GROUP], coarse_row[GROUP / 2];
    const int item = get_local_id(0), frame = get_group_id(2), left = (int)get_group_id(0) * (GROUP - 8) - 2;
    const int2 coarse = halved(size);
    const int first = get_group_id(1) * rows, end = min(first + rows, coarse.y);
    const int x = left + item - 2, out_x = left / 2 + item;
    const bool reduces = item < (GROUP - 4) / 2 && out_x >= 0 && out_x < coarse.x;
    const bool expands = slots && item >= 4 && item < GROUP - 4 && x < size.x;
    test += frame * frame_bytes(test_decoding), ref += frame * frame_bytes(ref_decoding);

    Both light[5], above = 0.0f, centre = 0.0f;  // five rows, and two coarse rows that are expanded across
    EACH(k, 5) light[k] = 0.0f;
    for (int row = 2 * max(first - 1, 0) - 2; row <= 2 * end + 2; ++row) {
        EACH(k, 4) light[k] = light[k + 1];
        if (x < size.x) {
            const int2 at = (int2)(mirrored(x, size.x), mirrored(row, size.y));
            light[4].lo = light_of(test_decoding, e, test, test_resize, size, at.y, at.x);
            light[4].hi = light_of(ref_decoding, e, ref, ref_resize, size, at.y, at.x);
        }
        const int j = row / 2 - 1;  // the coarse row that this row completes
        if (row & 1 || j < max(first - 1, 0)) continue;

        line[item] = (light[0] + light[4]) * pyramid.x + (light[1] + light[3]) * pyramid.y + light[2] * pyramid.z;
        barrier(CLK_LOCAL_MEM_FENCE);
        if (reduces && j < coarse.y) {  // below the last row, that one is expanded again
            const Both sum = coarse_row[item] = reduced_across(line + 2 * item, pyramid, size, out_x);
            if (j >= first && j < end && item >= 1 && item <= (GROUP - 8) / 2)
                coarser_test[place(coarse, frame, j, out_x)] = sum.lo, coarser_ref[place(coarse, frame, j, out_x)] = sum.hi;
        }
        barrier(CLK_LOCAL_MEM_FENCE);
        if (!expands) continue;

        __local const Both* const in = coarse_row - left / 2;
        const float4 across = expansion(pyramid, x);
        const Both below = in[max(x / 2 - 1, 0)] * across.x + in[x / 2] * across.y +
                           in[min(x / 2 + 1, coarse.x - 1)] * across.z;
        EACH(k, 2) {
            const int y = 2 * (j - 1) + k;
            if (j <= first || y >= size.y) continue;
            const float4 down = expansion(pyramid, k);
            const Both detail = light[k] - (above * down.x + centre * down.y + below * down.z);
            const float4 difference = detail.lo - detail.hi;
            const ulong at = place(size, (slot + frame) % slots, y, x);
            achromatic[at] = halves(difference.x, detail.s4);
            red_green[at] = halves(difference.y, detail.s5);
            yellow_violet[at] = halves(difference.z, detail.s6);
        }
        above = j ? centre : below, centre = below;
    }
}

#define TILE_ROWS (GROUP / TILE_COLUMNS)
#define AROUND_COLUMNS (TILE_COLUMNS / 2 + 2)  // of level 1, which expand to a tile
#define AROUND (AROUND_COLUMNS * (TILE_ROWS / 2 + 2))

// Leaves upper bounds on band 0's energies at `sums`. A group walks down TILE_COLUMNS columns of `rows` rows, a tile at a
// time. A work-item takes a pixel's details through time: `earlier` frames from `slot` on, and then the block's `count`.
// With d and e the filtered details of the difference and of the reference, and r = L_ref / L_test,
// T - R = S / L_ref * (d * r + e * (r - 1)).
IN_GROUPS void bound_band(const Band b, __global const float4* tables, __global const float4* global_taps,
                          __global const uint* achromatic, __global const uint* red_green,
                          __global const uint* yellow_violet, __global const float4* coarser_test,
                          __global const float4* coarser_ref, __global float* results, ulong sums, int2 size, int rows,
                          int history, int slots, int earlier, int slot, int count) {
    __local float4 table[KNOTS], taps[PADDED_TAPS], totals[BLOCK][GROUP];
    __local float2 around[BLOCK][AROUND];  // both sides' Y-sustained
    const int item = get_local_id(0), left = get_group_id(0) * TILE_COLUMNS, x = left + item % TILE_COLUMNS;
    const int first = get_group_id(1) * rows, end = min(first + rows, size.y);
    const int2 coarse = halved(size);
    fetch_table(b, tables, table);
    fetch_taps(global_taps, history, taps);
    EACH(f, BLOCK) totals[f][item] = 0.0f;
    float4 error = 0.0f;  // of a filtered detail, for each unit of the largest that went into it
    for (int k = 0; k <= history; ++k) error += fabs(taps[BLOCK + k]) * HALF_ERROR;

    for (int top = first; top < end; top += TILE_ROWS) {
        barrier(CLK_LOCAL_MEM_FENCE);
        for (int f = 0; f < count && item < AROUND; ++f) {
            const ulong at = place(coarse, f, clamp(top / 2 - 1 + item / AROUND_COLUMNS, 0, coarse.y - 1),
                                   clamp(left / 2 - 1 + item % AROUND_COLUMNS, 0, coarse.x - 1));
            around[f][item] = (float2)(*(__global const float*)(coarser_test + at), *(__global const float*)(coarser_ref + at));
        }
        barrier(CLK_LOCAL_MEM_FENCE);
        const int y = top + item / TILE_COLUMNS;
        if (x >= size.x || y >= end) continue;

        Both filtered[BLOCK], peak = 0.0f;
        EACH(f, BLOCK) filtered[f] = 0.0f;
        for (int frame = -earlier, next = slot; frame < count; ++frame, next = next + 1 < slots ? next + 1 : 0) {
            const ulong at = place(size, next, y, x);
            const uint4 words = (uint4)(achromatic[at], red_green[at], yellow_violet[at], 0).xyzx;
            const Both detail = (Both)(as_float4(words & 0xffff0000), as_float4(words << 16));
            peak = max(peak, fabs(detail));
            EACH(f, BLOCK) filtered[f] += detail * taps[BLOCK + f - frame].xyzwxyzw;
        }
        const float4 across = expansion(b.pyramid, x), down = expansion(b.pyramid, y);
        EACH(f, BLOCK) {
            if (f >= count) continue;
            float2 lines[3];
            EACH(k, 3) {
                __local const float2* const in = around[f] + ((y - top) / 2 + k) * AROUND_COLUMNS + (x - left) / 2;
                lines[k] = in[0] * across.x + in[1] * across.y + in[2] * across.z;
            }
            const float2 luminance = max(lines[0] * down.x + lines[1] * down.y + lines[2] * down.z, b.luminance_floor);
            const float2 inverse = divide(1.0f, luminance);
            const float gap = inverse.x - inverse.y;
            const float4 contrast = fabs(filtered[f].lo * inverse.x + filtered[f].hi * gap) +
                                    (peak.lo * inverse.x + peak.hi * fabs(gap)) * error;
            const float4 n = power(contrast * sensitivity(b, table, luminance.y) + b.epsilon, b.p);
            totals[f][item] += energy(b, min(n, divide(1.0f, b.inverse_limit)));
        }
    }
    for (int f = 0; f < count; ++f) store_sum(results, sums, f, group_sum(totals[f][item], totals[f]));
}
