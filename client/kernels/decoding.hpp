// From samples to centred code values at the size of the comparison: `stages/decoding.py`, a row at a time.
#pragma once

#include "vector.hpp"

namespace cvvdp {
namespace {

template <typename Sample>
INLINE void centre(const Sample* __restrict in, float* __restrict out, int count, float low, float high, float zero) {
    for (int x = 0; x < count; ++x) {
        const float code = in[x], raised = code > low ? code : low;
        out[x] = (raised < high ? raised : high) - zero;
    }
}

// Where output sample `at` of a bilinear enlargement falls: after input sample `index`, by `fraction`.
struct Between {
    int index;
    float fraction;

    Between(int at, int step) {
        const int twice = 2 * at + 1 + step;  // one sample further on, to stay positive
        index = twice / (2 * step) - 1;
        fraction = float(twice % (2 * step)) / float(2 * step);
    }
};

class Decoder {
public:
    Decoder(const Decoding& decoding, const Plane* planes, Span columns, Arena& arena)
        : d(decoding), planes(planes), columns(columns), source(columns) {
        if (d.resized) {
            source = {d.width, 0};
            for (int k = 0; k < d.columns.taps; ++k)
                for (int x = columns.first; x < round_up(columns.end); ++x) {
                    const int index = d.columns.index[k * d.columns.stride + x];
                    source = {least(source.first, index), most(source.end, index + 1)};
                }
            wide = arena.rows(3, source.size());
            cache = arena.rows(3 * d.rows.taps, columns.size());
            cached = arena.rows(1, d.rows.taps);
            for (int k = 0; cached && k < d.rows.taps; ++k) cached[k] = -1;
        }
        chroma = arena.rows(3, source.size());
    }

    // Writes three rows, `Arena::stride(columns.size())` apart.
    void row(int y, float* out) {
        const int width = columns.size(), stride = Arena::stride(width);
        if (!d.resized) return source_row(y, out, stride);
        for (int k = 0; k < d.rows.taps; ++k) {
            const float* tap = resized_across(d.rows.index[k * d.rows.stride + y]);
            const float weight = d.rows.weight[k * d.rows.stride + y];
            for (int x = 0; x < width; x += LANES) {
                const Pack<3> term = load_pack<3>(tap + x, stride) * weight;
                store_pack(out + x, stride, k ? load_pack<3>(out + x, stride) + term : term);
            }
        }
    }

private:
    const Decoding& d;
    const Plane* planes;
    Span columns, source;
    float *chroma, *wide = nullptr, *cache = nullptr, *cached = nullptr;

    void read(int plane, int y, int first, int count, float* out) const {
        const Plane& p = planes[plane];
        const char* in = p.data + y * p.stride + ptrdiff_t(first) * p.depth;
        const float low = d.low[plane], high = d.high[plane], zero = d.zero[plane];
        if (p.depth == 1) centre(reinterpret_cast<const uint8_t*>(in), out, count, low, high, zero);
        else if (p.depth == 2) centre(reinterpret_cast<const uint16_t*>(in), out, count, low, high, zero);
        else centre(reinterpret_cast<const float*>(in), out, count, low, high, zero);
    }

    void source_row(int y, float* out, int stride) const {
        read(0, y, source.first, source.size(), out);
        for (int plane = 1; plane < 3; ++plane) {
            if (d.step_y * d.step_x == 1) read(plane, y, source.first, source.size(), out + plane * stride);
            else enlarge(plane, y, out + plane * stride);
        }
    }

    void enlarge(int plane, int y, float* out) const {
        const int height = (d.height + d.step_y - 1) / d.step_y, width = (d.width + d.step_x - 1) / d.step_x;
        const int start = source.first + d.phase_x;
        const int first = most(start / d.step_x - 1, 0);
        const int count = least((source.end - 1 + d.phase_x) / d.step_x + 2, width) - first;
        float *line = chroma, *other = chroma + Arena::stride(source.size());
        const Between down(y + d.phase_y, d.step_y);
        read(plane, bound(down.index, 0, height - 1), first, count, line);
        if (down.fraction > 0) {
            read(plane, least(down.index + 1, height - 1), first, count, other);
            for (int x = 0; x < count; x += LANES)
                store(line + x, load(line + x) + (load(other + x) - load(line + x)) * down.fraction);
        }
        line[-1] = line[0];
        line[count] = line[count - 1];
        const float* in = line + (start / d.step_x - first);
        if (d.step_x == 1) {
            copy(out, in, source.size());
        } else if (d.step_x == 2) {
            for (int x = 0; 2 * x < source.size() + 1; x += LANES) {
                const V middle = load(in + x) * 0.75f;
                store_interleaved(out - start % 2 + 2 * x, middle + load(in + x - 1) * 0.25f, middle + load(in + x + 1) * 0.25f);
            }
        } else {
            for (int x = 0; x < source.size(); ++x) {
                const Between across(start + x, d.step_x);
                const float* left = line + (across.index - first);
                out[x] = left[0] + (left[1] - left[0]) * across.fraction;
            }
        }
    }

    const float* resized_across(int y) {
        const int slot = y % d.rows.taps, stride = Arena::stride(columns.size()), apart = Arena::stride(source.size());
        float* out = cache + size_t(3) * slot * stride;
        if (cached[slot] == float(y)) return out;
        cached[slot] = float(y);
        source_row(y, wide, apart);
        for (int x = 0; x < columns.size(); x += LANES) {
            Pack<3> sum = {};
            for (int k = 0; k < d.columns.taps; ++k) {
                const int at = k * d.columns.stride + columns.first + x;
                I index;
                __builtin_memcpy(&index, d.columns.index + at, sizeof index);
                index -= source.first;
                const Lookup lookup(index, index[0]);
                EACH(i, 3) sum[i] += lookup(wide + i * apart) * load(d.columns.weight + at);
            }
            store_pack(out + x, stride, sum);
        }
        return out;
    }
};

}  // namespace
}  // namespace cvvdp
