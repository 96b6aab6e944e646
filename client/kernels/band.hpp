// One pass down a tile of a band-pass level: pyramid, contrast, sensitivity, blur, masking and pooling.
// Each step keeps only the few rows that the next one needs, so that all of them stay in the cache.
#pragma once

#include "front.hpp"
#include "pyramid.hpp"

namespace cvvdp {
namespace {

using Channels = Pack<CHANNELS>;

INLINE Channels sensitivity(const Model& m, const Row& row, V log2_luminance) {
    const V position = min(max((log2_luminance - m.knot_origin) * m.knot_density, V{}), all(KNOTS - 1));
    const I whole = __builtin_convertvector(position, I) & (KNOTS - 1);
    const V fraction = position - __builtin_convertvector(whole, V);
    const Lookup lookup(whole, most(whole[LANES / 2] - LANES / 2, 0));
    Channels log2_s;
    if (lookup.close) EACH(c, CHANNELS) log2_s[c] = lookup.near(row.start[c]) + lookup.near(row.rise[c]) * fraction;
    else EACH(c, CHANNELS) log2_s[c] = lookup.far(row.start[c]) + lookup.far(row.rise[c]) * fraction;
    return exp2(log2_s);
}

// The norm over channels of the weighted difference.
class Heat {
public:
    Heat(const Model& m, int band)
        : weights(m.heat_weights + band * CHANNELS), gain(m.heat_gains[band]), epsilon(m.epsilon), norm(m.heat_norm),
          inner(power(epsilon, norm)), outer(norm == 4 ? root(root(all(epsilon)))[0] : power(epsilon, 1 / norm)) {}

    INLINE V operator()(const Channels& difference) const {
        const Channels x = max(difference, 0.0f) * spread<CHANNELS>(weights) + epsilon;
        const Channels raised = (norm == 4 ? (x * x) * (x * x) : power(x, norm)) - inner;
        const Pack<1> sum = {max(raised[0] + raised[1] + raised[2] + raised[3], V{}) + epsilon};
        return ((norm == 4 ? root(root(sum[0])) : power(sum, 1 / norm)[0]) - outer) * gain;
    }

private:
    const float* weights;
    float gain, epsilon, norm, inner, outer;
};

class Band {
public:
    Band(const Model& model, const Level& level, const Tile& tile, Front* front, Arena& arena)
        : m(model), level(level), tile(tile), front(front), height(tile.rows.size()), width(tile.columns.size()),
          stride(Arena::stride(width)), blurs(least(level.height, level.width) > BLUR_RADIUS),
          kept{tile.kept_columns.first - tile.columns.first, tile.kept_columns.end - tile.columns.first},
          gaussian(arena.rows(5 * PLANES, width)), expanded(arena.rows(3 * PLANES, width)),
          blurred(arena.rows(BLUR_ROWS * CHANNELS, width)), differences(arena.rows((BLUR_RADIUS + 1) * CHANNELS, width)),
          work(arena.rows(PLANES, width)), spare(arena.rows(PLANES, width)) {}

    void run(double energy[CHANNELS]) {
        const int reach = blurs ? BLUR_RADIUS : 0;
        for (int y = tile.kept_rows.first - tile.rows.first; y < tile.kept_rows.end - tile.rows.first; ++y) {
            while (contrast_rows < least(y + reach + 1, height)) contrast_row(contrast_rows++);
            mask_row(y);
            pool_row(y, energy);
        }
        // Rows that no kept one depends on are never read, in any frame, so their history may lag.
    }

private:
    static constexpr int BLUR_ROWS = 2 * BLUR_RADIUS + 1;
    const Model& m;
    const Level& level;
    const Tile& tile;
    Front* front;
    const int height, width, stride;
    const bool blurs;
    const Span kept;
    float *gaussian, *expanded, *blurred, *differences, *work, *spare;
    int gaussian_rows = 0, coarse_rows = 0, contrast_rows = 0;
    Prefetcher prefetcher;

    float* gaussian_at(int y) const { return gaussian + y % 5 * PLANES * stride; }
    float* blurred_at(int y) const { return blurred + y % BLUR_ROWS * CHANNELS * stride; }
    float* differences_at(int y) const { return differences + y % (BLUR_RADIUS + 1) * CHANNELS * stride; }

    // Copies the kept part of `count` rows into planes `first`... of a picture [height][planes][width].
    void keep(float* picture, int planes, int first, int count, int y, const float* rows) const {
        y += tile.rows.first;
        if (!picture || y < tile.kept_rows.first || y >= tile.kept_rows.end) return;
        for (int i = 0; i < count; ++i) {
            float* out = picture + (size_t(y) * planes + first + i) * level.width + tile.kept_columns.first;
            copy(out, rows + i * stride + kept.first, kept.size());
        }
    }

    void gaussian_row(int y) {
        float* out = gaussian_at(y);
        if (front) front->row(y, out, prefetcher);
        for (int i = 0; !front && i < PLANES; ++i) {
            const size_t row = size_t(tile.rows.first + y) * PLANES + i;
            copy(out + i * stride, level.input + row * level.width + tile.columns.first, width);
        }
        keep(level.trace, TRACED, 0, PLANES, y, out);
    }

    void coarse_row(int j) {
        while (gaussian_rows < least(2 * j + 3, height)) gaussian_row(gaussian_rows++);
        const auto mirrored = [&](int y) { return gaussian_at(y < 0 ? -1 - y : y < height ? y : 2 * height - 1 - y); };
        const float* in[5] = {};
        EACH(k, 5) in[k] = mirrored(2 * j + k - 2);
        const int y = tile.rows.first + 2 * j;
        for (int i = 0; i < PLANES; ++i) {
            reduce_row(m.pyramid, in, width, level.height % 2, work, spare);
            expand_across(m.pyramid, spare, (width + 1) / 2, expanded + (j % 3 * PLANES + i) * stride);
            if (y >= tile.kept_rows.first && y < tile.kept_rows.end) {
                float* out = level.coarser + (size_t(y / 2) * PLANES + i) * ((level.width + 1) / 2);
                copy(out + tile.kept_columns.first / 2, spare + kept.first / 2, (kept.size() + 1) / 2);
            }
            EACH(k, 5) in[k] += stride;
        }
    }

    void contrast_row(int y) {
        const int coarse_height = (height + 1) / 2;
        while (coarse_rows < least(y / 2 + 2, coarse_height)) coarse_row(coarse_rows++);
        const ExpandDown smooth(m.pyramid, y, coarse_height, expanded, PLANES * stride);
        float *mutual = work, *difference = differences_at(y), *s = spare;
        const float* const g = gaussian_at(y);
        const int n = stride;
        Prefetcher ahead = prefetcher;

        // Short loops, with rows in between, keep more independent work in flight than one long one.
        for (int x = 0; x < width; x += 2 * LANES) {
            const Pack<2> luminance = {smooth(CHANNELS * n + x), smooth(CHANNELS * n + x + LANES)};
            store_pack(s + x, LANES, log2(max(luminance, m.luminance_floor)));
        }
        for (int x = 0; x < width; x += LANES) {
            ahead.advance(LANES / 4);
            store_pack(s + x, n, sensitivity(m, m.rows[level.band], load(s + x)));
        }
        const V floor = all(m.luminance_floor), limit = all(m.contrast_limit);
        const auto contrast = [=](int side, int x) {
            Channels u;
            EACH(c, CHANNELS) u[c] = smooth((side * CHANNELS + c) * n + x);
            return min((load_pack<CHANNELS>(g + side * CHANNELS * n + x, n) - u) * (1 / max(u[0], floor)), limit);
        };
        for (int x = 0; x < width; x += LANES) {
            ahead.advance(LANES / 4);
            const Channels test = contrast(0, x), ref = contrast(1, x);
            EACH(c, CHANNELS) {
                store(mutual + c * n + x, min(abs(test[c]), abs(ref[c])) * load(s + c * n + x));
                store(difference + c * n + x, abs(test[c] - ref[c]) * load(s + c * n + x));
            }
        }
        prefetcher = ahead;
        if (level.trace) {
            for (int x = 0; x < width; x += LANES) EACH(side, 2) store_pack(s + side * CHANNELS * n + x, n, contrast(side, x));
            keep(level.trace, TRACED, PLANES, PLANES, y, s);
        }
        for (int c = 0; c < CHANNELS; ++c) blur_across(mutual + c * n, blurred_at(y) + c * n);
    }

    void blur_across(float* in, float* out) const {
        if (!blurs) return copy(out, in, width);
        for (int k = 1; k <= BLUR_RADIUS; ++k) in[-k] = in[k], in[width - 1 + k] = in[width - 1 - k];
        const Pack<BLUR_RADIUS + 1> taps = spread<BLUR_RADIUS + 1>(m.blur);
        for (int x = kept.first, end = kept.end; x < end; x += LANES) {
            V sum = load(in + x) * taps[0];
            EACH(k, BLUR_RADIUS) sum += (load(in + x - k - 1) + load(in + x + k + 1)) * taps[k + 1];
            store(out + x, sum);
        }
    }

    void blur_down(int y, float* out) const {
        const float* in[BLUR_ROWS];
        EACH(k, BLUR_ROWS) {
            const int row = y + k - BLUR_RADIUS;
            in[k] = blurred_at(!blurs ? y : row < 0 ? -row : row < height ? row : 2 * height - 2 - row);
        }
        const Pack<BLUR_RADIUS + 1> taps = spread<BLUR_RADIUS + 1>(m.blur) * m.gain;
        const float epsilon = m.epsilon;
        for (int c = 0; c < CHANNELS; ++c)
            for (int x = c * stride + kept.first, end = c * stride + kept.end; x < end; x += LANES) {
                V sum = load(in[BLUR_RADIUS] + x) * taps[0] + epsilon;
                EACH(k, BLUR_RADIUS) sum += (load(in[BLUR_RADIUS - k - 1] + x) + load(in[BLUR_RADIUS + k + 1] + x)) * taps[k + 1];
                store(out + x, sum);
            }
    }

    // Leaves (m + epsilon)^q in `work`, and (|T - R| + epsilon)^p in `spare`.
    void mask_row(int y) {
        blur_down(y, work);
        float *maskers = work, *raised = spare;
        const float* difference = differences_at(y);
        const int n = stride, end = kept.end;
        const float p = m.p, epsilon = m.epsilon;
        const Channels q = spread<CHANNELS>(m.q);
        Prefetcher ahead = prefetcher;
        for (int x = kept.first; x < end; x += LANES) {
            ahead.advance(LANES / 2);
            store_pack(maskers + x, n, log2(load_pack<CHANNELS>(maskers + x, n)) * q);
            store_pack(raised + x, n, log2(load_pack<CHANNELS>(difference + x, n) + epsilon) * p);
        }
        for (int x = kept.first; x < end; x += LANES) {
            ahead.advance(LANES / 2);
            store_pack(maskers + x, n, exp2(load_pack<CHANNELS>(maskers + x, n)));
            store_pack(raised + x, n, exp2(load_pack<CHANNELS>(raised + x, n)));
        }
        prefetcher = ahead;
    }

    void pool_row(int y, double energy[CHANNELS]) {
        const int n = stride, end = kept.end;
        const float twice_epsilon = 2 * m.epsilon, softness = 1 / m.limit;
        Channels sum = {};
        for (int x = kept.first; x < end; x += LANES) {
            const Channels raised = max(load_pack<CHANNELS>(spare + x, n) - raised_zero, 0.0f);
            Channels mask = raised * softness + mask_zero;  // d D / (d + D) with D = N / M is N / (M + N / d)
            EACH(i, CHANNELS) mask = spread<CHANNELS>(m.cross[i]) * load(work + i * n + x) + mask;
            Channels difference = raised / mask;
            if (x + LANES > end) EACH(c, CHANNELS) difference[c] = lane_numbers() < end - x ? difference[c] : V{};
            store_pack(spare + x, n, difference);
            sum = difference * (difference + twice_epsilon) + sum;
        }
        for (int c = 0; c < CHANNELS; ++c) {
            float total = 0;
            EACH(i, LANES) total += sum[c][i];
            energy[c] += total;
        }
        keep(level.trace, TRACED, 2 * PLANES, CHANNELS, y, spare);
        if (level.heat) {
            for (int x = kept.first; x < end; x += LANES) store(work + x, heat(load_pack<CHANNELS>(spare + x, n)));
            keep(level.heat, 1, 0, 1, y, work);
        }
    }

    Channels constant_mask() const {
        Channels sum = Channels{} + 1.0f;
        EACH(i, CHANNELS) sum = sum - spread<CHANNELS>(m.cross[i]) * power(m.epsilon, m.q[i]);
        return sum;
    }

    // What the powers give for zero. Storing the logarithm rounds it as `mask_row` does, so that they cancel exactly.
    float constant_difference() const {
        volatile float exponent = (log2(Pack<1>{all(m.epsilon)}) * m.p)[0][0];
        return exp2(Pack<1>{all(exponent)})[0][0];
    }

    const Heat heat{m, level.band};
    const Channels mask_zero = constant_mask();
    const float raised_zero = constant_difference();
};

}  // namespace
}  // namespace cvvdp
