// From code values to the temporal channels. See `steps/decoding.py`, `steps/display.py` and `steps/temporal.py`.
// A colour is a float4 whose last value is unused.

typedef struct {
    float4 to_rgb[3];  // by column
    int2 size, chroma_size, phase;
    int2 taps;                       // of the resize; 0 if there is none
    float2 chroma_scale;             // chroma samples to a luma sample
    float low[3], high[3], zero[3];  // of each plane's codes
    float ceiling;
    int depth;  // bytes in a sample: 1 and 2 are unsigned integers, 4 is float
} Decoding;

typedef struct {
    float8 curve;
    float4 to_dkl[3];  // by column
    float4 floor_dkl;
    float2 span;
    int transfer;
} Emission;

typedef struct {
    int index;
    float weight;
} Tap;

// The samples of one frame can be counted in 32 bits.
INLINE float code(const Decoding d, __global const uchar* frame, uint at) {
    if (d.depth == 1) return frame[at];
    return d.depth == 2 ? ((__global const ushort*)frame)[at] : ((__global const float*)frame)[at];
}

INLINE float centred(const Decoding d, __global const uchar* frame, int plane, uint at) {
    return clamp(code(d, frame, at), d.low[plane], d.high[plane]) - d.zero[plane];
}

// Where luma sample `at` falls along an axis of the chroma: `share` of the way from one sample to the next.
typedef struct {
    int first, second;
    float share;
} Between;

INLINE Between between(int at, float scale, int chroma_size) {
    const float position = (at + 0.5f) * scale - 0.5f, whole = floor(position);
    const Between result = {max((int)whole, 0), min((int)whole + 1, chroma_size - 1), position - whole};
    return result;
}

INLINE float chroma_across(const Decoding d, __global const uchar* frame, int plane, int y, const Between x) {
    const uint row = d.size.y * d.size.x + ((plane - 1) * d.chroma_size.y + y) * d.chroma_size.x;
    const float first = centred(d, frame, plane, row + x.first);
    return d.chroma_scale.x == 1.0f ? first : first + (centred(d, frame, plane, row + x.second) - first) * x.share;
}

INLINE float chroma(const Decoding d, __global const uchar* frame, int plane, const Between y, const Between x) {
    const float first = chroma_across(d, frame, plane, y.first, x);
    return d.chroma_scale.y == 1.0f ? first : first + (chroma_across(d, frame, plane, y.second, x) - first) * y.share;
}

// One stored pixel's centred codes, with chroma enlarged bilinearly.
INLINE float4 stored_pixel(const Decoding d, __global const uchar* frame, int y, int x) {
    const Between down = between(y + d.phase.y, d.chroma_scale.y, d.chroma_size.y);
    const Between across = between(x + d.phase.x, d.chroma_scale.x, d.chroma_size.x);
    return (float4)(centred(d, frame, 0, y * d.size.x + x), chroma(d, frame, 1, down, across),
                    chroma(d, frame, 2, down, across), 0.0f);
}

INLINE ulong frame_bytes(const Decoding d) {
    return (place(d.size, 1, 0, 0) + place(d.chroma_size, 2, 0, 0)) * d.depth;
}

// The first half of a resize: each stored row at the comparison's width, as [frame][row][column] of centred codes.
// `resize` holds the taps [k][row], and then [k][column].
IN_GROUPS void resize_across(const Decoding d, __global const uchar* samples, __global const Tap* resize, int2 size,
                             __global float4* rows) {
    const int x = get_global_id(0), y = get_global_id(1), frame = get_global_id(2);
    if (x >= size.x) return;
    float4 planes = 0.0f;
    for (int k = 0; k < d.taps.x; ++k) {
        const Tap column = resize[d.taps.y * size.y + k * size.x + x];
        planes += stored_pixel(d, samples + frame * frame_bytes(d), y, column.index) * column.weight;
    }
    rows[place((int2)(size.x, d.size.y), frame, y, x)] = planes;
}

// R'G'B' of a pixel of the comparison. For a side that is resized, `samples` are the rows from `resize_across`.
INLINE float4 decode(const Decoding d, __global const uchar* samples, __global const Tap* resize, int2 size, int frame,
                     int y, int x) {
    float4 planes = 0.0f;
    if (!d.taps.y) planes = stored_pixel(d, samples + frame * frame_bytes(d), y, x);
    _Pragma("nounroll") for (int k = 0; k < d.taps.y; ++k) {
        const Tap row = resize[k * size.y + y];
        planes += ((__global const float4*)samples)[place((int2)(size.x, d.size.y), frame, row.index, x)] * row.weight;
    }
    return d.to_rgb[0] * planes.x + d.to_rgb[1] * planes.y + d.to_rgb[2] * planes.z;
}

// The roundings of t and of its product grow 700 times, and are part of the published scores. So t - 1 is found first,
// which leaves the built-ins' errors far below t's last bit, and the product is not fused with the subtraction.
INLINE float pq(float v, float8 curve) {
#pragma OPENCL FP_CONTRACT OFF
    const float t = expm1(log(max(v, 1e-12f)) * curve.s0) + 1.0f;
    const float product = min(t * curve.s3, curve.s3);  // no compiler fuses across the minimum
    return power(max(divide(t - curve.s1, curve.s2 - product), 1e-5f), curve.s4) * curve.s5;
}

// E(V) of one primary. For HLG that is the scene's light.
INLINE float transfer(const Emission e, float signal, float ceiling) {
    const float v = clamp(signal, 0.0f, 1.0f);
    const float8 c = e.curve;
    switch (e.transfer) {
    case SRGB: return v > c.s0 ? power((v + c.s2) * divide(1.0f, 1.0f + c.s2), c.s3) : v * c.s1;
    case GAMMA: return power(max(v, 1e-12f), c.s0);
    case PQ: return pq(v, c);
    case HLG: return v > c.s0 ? c.s0 * c.s0 * c.s1 + (exp(v * c.s2) - exp(c.s0 * c.s2)) * c.s3 : v * v * c.s1;
    default: return min(signal, ceiling);
    }
}

INLINE float4 emitted_dkl(const Emission e, float4 signal, float ceiling) {
    float light[3] = {transfer(e, signal.x, ceiling), transfer(e, signal.y, ceiling), transfer(e, signal.z, ceiling)};
    if (e.transfer == HLG) {
        const float luminance = light[0] * e.curve.s5 + light[1] * e.curve.s6 + light[2] * e.curve.s7;
        const float gain = power(max(luminance, 1e-20f), e.curve.s4);
        EACH(i, 3) light[i] *= gain;
    }
    float4 dkl = 0.0f;
    EACH(i, 3) dkl += e.to_dkl[i] * min(max(light[i], e.span.x), e.span.y);
    return dkl + e.floor_dkl;
}

// The group copies tap k to `padded[BLOCK + k]`, with zeros on both sides, so that any frame has a tap in any output.
#define PADDED_TAPS (MOST_TAPS + 2 * BLOCK)
INLINE void fetch_taps(__global const float4* taps, int history, __local float4* padded) {
    for (int k = (int)get_local_id(0) - BLOCK; k <= history + BLOCK; k += GROUP)
        padded[BLOCK + k] = k >= 0 && k <= history ? taps[k] : (float4)0.0f;
    barrier(CLK_LOCAL_MEM_FENCE);
}

// One side's block of `count` frames, in the rows from `top` that this part of the history covers. A work-item takes a
// pixel through time, oldest frame first, and adds each frame to every output of the block. So the history is read
// once for a block: `earlier` frames, from `slot` on, round a ring of `slots`. The new frames then replace the oldest.
// If it `is_reduced`, the level holds the new frames' light, and is filtered in place.
IN_GROUPS void temporal_channels(const Decoding d, __global const uchar* samples, __global const Tap* resize,
                                 const Emission e, __global const float4* global_taps, __global float* history,
                                 __global float4* level, int2 size, int top, int is_reduced, int slots, int earlier,
                                 int slot, int count, int scored) {
    __local float4 taps[PADDED_TAPS];
    fetch_taps(global_taps, slots, taps);
    const int x = get_global_id(0), row = get_global_id(1);
    if (x >= size.x) return;
    const ulong plane = (ulong)get_global_size(1) * size.x;
    __global float* const pixel = history + (ulong)row * size.x + x;

    float4 channels[BLOCK];
    EACH(f, BLOCK) channels[f] = 0.0f;
    for (int frame = -earlier; frame < count; ++frame) {
        __global float* const kept = pixel + 3 * plane * slot;
        float4 dkl;
        if (frame < 0) {
            dkl = (float4)(kept[0], kept[plane], kept[2 * plane], 0.0f);
        } else {
            if (is_reduced) dkl = level[place(size, frame, top + row, x)];
            else dkl = emitted_dkl(e, decode(d, samples, resize, size, frame, top + row, x), d.ceiling);
            if (frame >= count - slots) kept[0] = dkl.x, kept[plane] = dkl.y, kept[2 * plane] = dkl.z;
        }
        EACH(f, BLOCK) channels[f] += dkl.xyzx * taps[BLOCK + f - frame];
        slot = slot + 1 < slots ? slot + 1 : 0;
    }
    EACH(f, BLOCK) if (scored && f < count) level[place(size, f, top + row, x)] = channels[f];
}
