// Band 0 in the fast mode. See "The fast mode" in docs/metric.md.
//
// A frame's detail is its light less the expansion of its reduction. Each axis has a ring of them, [slot][row][column].
// A word holds the upper half of the test's detail less the reference's, and then the upper half of the reference's.

#define HALF_ERROR 0x1p-7f  // relative

INLINE uint detail_word(float test, float ref) { return (as_uint(test - ref) & 0xffff0000) | as_uint(ref) >> 16; }

// Leaves the reduced light of a block in level 1, for `temporal_channels` to filter there: the test's, and if it `leads`
// the reference's too. With `slots`, it also stores the details, from `slot` on. Each group reads GROUP columns, and
// writes GROUP - 8 of them for `rows` coarse rows. Its first half takes the test, and its second the reference.
IN_PAIRS void reduce_light(const Decoding test_decoding, __global const uchar* test, __global const Tap* test_resize,
                           const Decoding ref_decoding, __global const uchar* ref, __global const Tap* ref_resize,
                           const Emission e, __global float4* coarser_test, __global float4* coarser_ref, int leads,
                           __global uint* achromatic, __global uint* red_green, __global uint* yellow_violet,
                           int slots, int slot, int2 size, int rows, float4 pyramid) {
    __local float4 lines[2 * GROUP], coarse_rows[GROUP], of_ref[2][GROUP];
    const int is_ref = get_local_id(0) / GROUP, item = get_local_id(0) & (GROUP - 1), frame = get_group_id(2);
    __local float4 *const line = lines + is_ref * GROUP, *const coarse_row = coarse_rows + is_ref * (GROUP / 2);
    const int2 coarse = halved(size);
    const int first = get_group_id(1) * rows, end = min(first + rows, coarse.y);
    const int coarse_left = (int)get_group_id(0) * (GROUP - 8) / 2 - 1, x = 2 * coarse_left + item - 2;
    const int out_x = coarse_left + item;
    const bool is_needed = !is_ref || leads || slots;
    const bool reduces = is_needed && item < (GROUP - 4) / 2 && out_x >= 0 && out_x < coarse.x;
    const bool expands = slots && item >= 4 && item < GROUP - 4 && x < size.x;

    float4 light[5], above = 0.0f, centre = 0.0f;  // five rows, and two coarse rows that are expanded across
    EACH(k, 5) light[k] = 0.0f;
    for (int j = max(first - 1, 0), row = 2 * j - 2; j <= end; ++j) {
        for (; row <= 2 * j + 2; ++row) {
            EACH(k, 4) light[k] = light[k + 1];
            if (x >= size.x || !is_needed) continue;
            const int2 at = (int2)(mirrored(x, size.x), mirrored(row, size.y));
            const float4 signal = is_ref ? decode(ref_decoding, ref, ref_resize, size, frame, at.y, at.x)
                                         : decode(test_decoding, test, test_resize, size, frame, at.y, at.x);
            light[4] = emitted_dkl(e, signal, is_ref ? ref_decoding.ceiling : test_decoding.ceiling);
        }
        line[item] = (light[0] + light[4]) * pyramid.x + (light[1] + light[3]) * pyramid.y + light[2] * pyramid.z;
        barrier(CLK_LOCAL_MEM_FENCE);
        if (reduces && j < coarse.y) {  // below the last row, that one is expanded again
            const float4 sum = coarse_row[item] = reduced_across(line + 2 * item, pyramid, size, out_x);
            if (j >= first && j < end && item >= 1 && item <= (GROUP - 8) / 2 && (leads || !is_ref))
                (is_ref ? coarser_ref : coarser_test)[place(coarse, frame, j, out_x)] = sum;
        }
        barrier(CLK_LOCAL_MEM_FENCE);
        if (expands) {  // the two oldest rows of light become details
            const float4 across = expansion(pyramid, x);
            const float4 below = coarse_row[max(x / 2 - 1, 0) - coarse_left] * across.x +
                                 coarse_row[x / 2 - coarse_left] * across.y +
                                 coarse_row[min(x / 2 + 1, coarse.x - 1) - coarse_left] * across.z;
            EACH(k, 2) {
                const float4 down = expansion(pyramid, k);
                light[k] -= above * down.x + centre * down.y + below * down.z;
                if (is_ref) of_ref[k][item] = light[k];
            }
            above = j ? centre : below, centre = below;
        }
        barrier(CLK_LOCAL_MEM_FENCE);
        EACH(k, 2) {
            const int y = 2 * (j - 1) + k;
            if (!expands || is_ref || j <= first || y >= size.y) continue;
            const ulong at = place(size, (slot + frame) % slots, y, x);
            achromatic[at] = detail_word(light[k].x, of_ref[k][item].x);
            red_green[at] = detail_word(light[k].y, of_ref[k][item].y);
            yellow_violet[at] = detail_word(light[k].z, of_ref[k][item].z);
        }
    }
}

#define TILE_ROWS (GROUP / TILE_COLUMNS)  // 4, and as many rows of level 1 expand to them

// Leaves upper bounds on band 0's energies at `sums`. A group walks down TILE_COLUMNS columns of `rows` rows, tile by
// tile. A work-item takes a pixel's details through time: `earlier` frames from `slot` on, then the block's `count`.
// With u and v the filtered details of the difference and of the reference, and r = L_ref / L_test,
// T - R = S / L_ref * (u * r + v * (r - 1)).
IN_GROUPS void bound_band(const Band b, __global const float4* tables, __global const float4* global_taps,
                          __global const uint* achromatic, __global const uint* red_green,
                          __global const uint* yellow_violet, __global const float4* coarser_test,
                          __global const float4* coarser_ref, __global float* results, ulong sums, int2 size, int rows,
                          int history, int slots, int earlier, int slot, int count) {
    __local float4 table[KNOTS], taps[PADDED_TAPS], totals[BLOCK][GROUP];
    __local float2 around[BLOCK][GROUP];  // both sides' Y-sustained in level 1
    const int item = get_local_id(0), row = get_local_id(0) / TILE_COLUMNS, column = item - row * TILE_COLUMNS;
    const int left = get_group_id(0) * TILE_COLUMNS, x = left + column;
    const int first = get_group_id(1) * rows, end = min(first + rows, size.y);
    const int2 coarse = halved(size);
    fetch_table(b, tables, table);
    fetch_taps(global_taps, history, taps);
    EACH(f, BLOCK) totals[f][item] = 0.0f;
    float4 error = 0.0f;  // of a filtered detail, for each unit of the largest that went into it
    for (int k = 0; k <= history; ++k) error += fabs(taps[BLOCK + k]) * HALF_ERROR;

    for (int top = first; top < end; top += TILE_ROWS) {
        barrier(CLK_LOCAL_MEM_FENCE);
        for (int f = 0; f < count && column < TILE_COLUMNS / 2 + 2; ++f) {
            const int2 near = clamp((int2)(left / 2 + column, top / 2 + row) - 1, (int2)0, coarse - 1);
            const ulong at = place(coarse, f, near.y, near.x);
            __local float* const to = (__local float*)(around[f] + item);
            to[0] = *(__global const float*)(coarser_test + at), to[1] = *(__global const float*)(coarser_ref + at);
        }
        barrier(CLK_LOCAL_MEM_FENCE);
        const int y = top + row;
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
                __local const float2* const in = around[f] + (row / 2 + k) * TILE_COLUMNS + column / 2;
                lines[k] = in[0] * across.x + in[1] * across.y + in[2] * across.z;
            }
            const float2 luminance = max(lines[0] * down.x + lines[1] * down.y + lines[2] * down.z, b.luminance_floor);
            const float inverse = divide(1.0f, luminance.x), gap = inverse - divide(1.0f, luminance.y);
            const float4 contrast = fabs(filtered[f].lo * inverse + filtered[f].hi * gap) +
                                    (peak.lo * inverse + peak.hi * fabs(gap)) * error;
            const float4 n = power(contrast * sensitivity(b, table, luminance.y) + b.epsilon, b.p);
            totals[f][item] += energy(b, min(n, divide(1.0f, b.inverse_limit)));
        }
    }
    for (int f = 0; f < count; ++f) store_sum(results, sums, f, group_sum(totals[f][item], totals[f]));
}
