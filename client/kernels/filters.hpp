// The pyramid's filters and the blur on whole planes, each with its transpose, which takes a gradient back through it.
// Only slopes.hpp uses these. Scoring has faster ones that work row by row.
#pragma once

#include "vector.hpp"

namespace cvvdp {
namespace {

// One channel of one level. Lanes past the end of a row hold stale values, which never reach a result.
struct Sheet {
    float* data;
    int height, width;

    static size_t size(int height, int width) { return size_t(height) * padded_width(width); }
    INLINE float* operator[](int y) const { return data + size(y, width); }
};

// The samples from which a filter makes one of its own.
struct Taps {
    int count = 0, from[2 * BLUR_RADIUS + 1];
    float weight[2 * BLUR_RADIUS + 1];

    INLINE void add(int index, float share) { from[count] = index, weight[count++] = share; }
};

// See `Reduce` in `cvvdp_core/steps/pyramid.py`. Along a row, the far edge follows the parity of the level's height.
struct Reduction {
    const float* kernel;
    int size, parity;

    Taps operator()(int i) const {
        Taps taps;
        for (int k = 0; k < 5; ++k) {
            const int at = 2 * i + k - 2, beyond = at - size;
            if (beyond < 0) taps.add(at < 0 ? -1 - at : at, kernel[k]);
            else if (parity == size % 2) taps.add(size - 1 - beyond, kernel[k]);
            else if (parity) taps.add(size - 2, kernel[k]), taps.add(size - 1, kernel[1]);
            else if (beyond) taps.add(size - 1, kernel[k]);
        }
        return taps;
    }
};

struct Expansion {
    const float* kernel;
    int size;  // of the coarser level

    Taps operator()(int i) const {
        Taps taps;
        for (int k = i % 2; k < 5; k += 2) taps.add(bound((i + k) / 2 - 1, 0, size - 1), 2 * kernel[k]);
        return taps;
    }
};

struct Blurring {
    const float* kernel;  // from the centre outwards
    int size;

    Taps operator()(int i) const {
        Taps taps;
        for (int at = i - BLUR_RADIUS; at <= i + BLUR_RADIUS; ++at)
            taps.add(at < 0 ? -at : least(at, 2 * size - 2 - at), kernel[most(at - i, i - at)]);
        return taps;
    }
};

// Filters down the columns. The transpose adds to `out`.
template <bool transposed, typename Filter>
void filter_down(const Filter& filter, const Sheet& in, const Sheet& out) {
    for (int y = 0; y < (transposed ? in : out).height; ++y) {
        const Taps taps = filter(y);
        if (!transposed) __builtin_memset(out[y], 0, sizeof(float) * round_up(out.width));
        for (int k = 0; k < taps.count; ++k) {
            const float* const source = in[transposed ? y : taps.from[k]];
            float* const target = out[transposed ? taps.from[k] : y];
            const Floats weight = all(taps.weight[k]);
            for (int x = 0, end = in.width; x < end; x += LANES) store(target + x, load(target + x) + weight * load(source + x));
        }
    }
}

// Rows become columns, a cache line of each at a time.
void turn(const Sheet& in, const Sheet& out) {
    for (int top = 0; top < in.height; top += WIDEST) {
        const int rows = least(WIDEST, in.height - top), stride = padded_width(in.width);
        for (int x = 0; x < in.width; ++x) {
            const float* const source = in[top] + x;
            float* const target = out[x] + top;
            if (rows == WIDEST) EACH(y, WIDEST) target[y] = source[y * stride];
            else for (int y = 0; y < rows; ++y) target[y] = source[y * stride];
        }
    }
}

// Filters down and across. `out` may be `in`. Each of the two spares has room for either sheet, turned or not.
template <bool transposed, typename Filter>
void filter_both_ways(const Filter& down, const Filter& across, const Sheet& in, const Sheet& out, float* const spares[2]) {
    const Sheet first{spares[0], out.height, in.width}, turned{spares[1], in.width, out.height};
    const Sheet second{spares[0], out.width, out.height};
    const auto pass = [](const Filter& filter, const Sheet& from, const Sheet& to) {
        if (transposed) __builtin_memset(to.data, 0, sizeof(float) * Sheet::size(to.height, to.width));
        filter_down<transposed>(filter, from, to);
    };
    pass(down, in, first);
    turn(first, turned);
    pass(across, turned, second);
    turn(second, out);
}

}  // namespace
}  // namespace cvvdp
