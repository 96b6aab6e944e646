// One pass down a tile of a band-pass level: pyramid, contrast, sensitivity, blur, masking and pooling.
// Each step keeps only the few rows that the next one needs, so that all of them stay in the cache.
#pragma once

#include "front.hpp"
#include "pyramid.hpp"
#include "vision.hpp"

namespace cvvdp {
namespace {

class Band {
public:
    Band(const Model& model, const Level& level, const Tile& tile, Front* front, Arena& arena)
        : m(model), level(level), tile(tile), front(front), height(tile.rows.size()), width(tile.columns.size()),
          blurs(least(level.height, level.width) > BLUR_RADIUS),
          kept{tile.kept_columns.first - tile.columns.first, tile.kept_columns.end - tile.columns.first},
          masking(m), heat(m, level.band), gaussian(arena.rows(5 * PLANES)), expanded(arena.rows(3 * PLANES)),
          blurred(arena.rows(BLUR_ROWS * CHANNELS)), differences(arena.rows(DELAY * CHANNELS)),
          maskers(arena.rows(TOGETHER * CHANNELS)), work(arena.rows(PLANES)) {}

    // Rows that no kept one depends on are not read in any frame, so their history may lag.
    void run() {
        const int first = tile.kept_rows.first - tile.rows.first;
        for (int y = first; y < tile.kept_rows.end - tile.rows.first; ++y) {
            for (; contrast_rows < least(y + DELAY, height); ++contrast_rows) advance(contrast_rows);
            if ((y - first) % TOGETHER == 0) blur_down(y);
            mask_row(y, maskers + (y - first) % TOGETHER * CHANNELS * ROW);
        }
    }

private:
    static constexpr int TOGETHER = 4;  // rows that are blurred down at once, since they share most of their inputs
    static constexpr int BLUR_ROWS = 2 * BLUR_RADIUS + TOGETHER, DELAY = BLUR_RADIUS + TOGETHER;
    const Model& m;
    const Level& level;
    const Tile& tile;
    Front* front;
    const int height, width;
    const bool blurs;
    const Span kept;
    const Masking masking;
    const Heat heat;
    float *gaussian, *expanded, *blurred, *differences, *maskers, *work;
    int gaussian_rows = 0, coarse_rows = 0, contrast_rows = 0;
    Prefetcher prefetcher;

    float* gaussian_at(int y) const { return gaussian + y % 5 * PLANES * ROW; }
    float* blurred_at(int y) const { return blurred + y % BLUR_ROWS * CHANNELS * ROW; }
    float* differences_at(int y) const { return differences + y % DELAY * CHANNELS * ROW; }
    bool is_kept(int y) const { return y + tile.rows.first >= tile.kept_rows.first && y + tile.rows.first < tile.kept_rows.end; }

    // Copies the kept part of `count` rows into planes `first`... of a picture [height][planes][width].
    void keep(float* picture, int planes, int first, int count, int y, const float* rows) const {
        for (int i = 0; picture && is_kept(y) && i < count; ++i) {
            float* out = picture + (size_t(y + tile.rows.first) * planes + first + i) * level.width + tile.kept_columns.first;
            copy(out, rows + i * ROW + kept.first, kept.size());
        }
    }

    void advance(int y) {
        while (gaussian_rows < least(y + 5, height)) gaussian_row(gaussian_rows++);
        while (coarse_rows < least(y / 2 + 2, (height + 1) / 2)) coarse_row(coarse_rows++);
        if (y % 2) contrast_row<true>(y);
        else contrast_row<false>(y);
        blur_across(work, blurred_at(y));
    }

    void gaussian_row(int y) {
        float* out = gaussian_at(y);
        if (front) {
            front->row(y, out, prefetcher);
        } else {
            const size_t size = size_t(PLANES) * level.width;
            const float* in = level.input + (tile.rows.first + y) * size;
            for (int i = 0; i < PLANES; ++i) copy(out + i * ROW, in + size_t(i) * level.width + tile.columns.first, width);
            prefetcher.aim(in + size, size * sizeof(float), width);
        }
        keep(level.trace, TRACED, 0, PLANES, y, out);
    }

    STEP void coarse_row(int j) {
        const size_t coarse_width = (level.width + 1) / 2;
        for (int first = 0; first < PLANES; first += CHANNELS) {
            const float* in[5];
            EACH(k, 5) {
                const int y = 2 * j + k - 2;
                in[k] = gaussian_at(y < 0 ? -1 - y : y < height ? y : 2 * height - 1 - y) + first * ROW;
            }
            float* coarse = work + CHANNELS * ROW;
            const size_t at = (size_t(tile.rows.first / 2 + j) * PLANES + first) * coarse_width + tile.kept_columns.first / 2;
            EACH(c, CHANNELS) prefetch(level.coarser, (at + c * coarse_width) * sizeof(float), kept.size() / 2 * sizeof(float));
            reduce_rows<CHANNELS>(m.pyramid, in, width, level.height % 2, work, coarse);
            expand_across<CHANNELS>(m.pyramid, coarse, (width + 1) / 2, expanded + (j % 3 * PLANES + first) * ROW);
            for (int c = 0; is_kept(2 * j) && c < CHANNELS; ++c)
                copy(level.coarser + at + c * coarse_width, coarse + c * ROW + kept.first / 2, (kept.size() + 1) / 2);
        }
    }

    // Leaves min(|T|, |R|) in `work`, and |T - R| + epsilon among the differences.
    template <bool odd>
    STEP void contrast_row(int y) {
        const ExpandDown<odd> smooth(m.pyramid, y, (height + 1) / 2, expanded, PLANES * ROW);
        float *const mutual = work, *const s = work + CHANNELS * ROW, *const difference = differences_at(y);
        const float* const g = gaussian_at(y);
        const Row& row = m.rows[level.band];
        const V floor = all(m.luminance_floor), limit = all(m.contrast_limit), epsilon = all(m.epsilon);
        const ptrdiff_t end = width;
        Prefetcher ahead = prefetcher;

        // Short loops, with rows in between, keep more independent work in flight than one long one.
        for (ptrdiff_t x = 0; x < end; x += 3 * LANES) {
            Pack<3> luminance;
            EACH(i, 3) luminance[i] = smooth(CHANNELS * ROW + x + i * LANES);
            store_pack(s + x, LANES, knot_position(m, max(luminance, floor)));
        }
        int first = 0;
        for (ptrdiff_t x = 0; x < end; x += LANES) {
            ahead.fetch<2>();
            store_pack(s + x, ROW, log2_sensitivity(row, load(s + x), first));
        }
        for (ptrdiff_t x = 0; x < end; x += LANES) {
            ahead.fetch<2>();
            store_pack(s + x, ROW, exp2(load_pack<CHANNELS>(s + x, ROW)));
        }
        const auto contrast = [=](ptrdiff_t at) __attribute__((always_inline)) {
            const V luminance = smooth(at);
            Channels detail = {load(g + at) - luminance};
            EACH(c, CHANNELS - 1) detail[c + 1] = smooth.subtract(load(g + at + (c + 1) * ROW), at + (c + 1) * ROW);
            return min(detail * (1 / max(luminance, floor)), limit);
        };
        for (ptrdiff_t x = 0; x < end; x += LANES) {
            ahead.fetch<4>();
            const Channels test = contrast(x), ref = contrast(CHANNELS * ROW + x);
            EACH(c, CHANNELS) {
                const V gain = load(s + c * ROW + x);
                store(mutual + c * ROW + x, min(abs(test[c]), abs(ref[c])) * gain);
                store(difference + c * ROW + x, abs(test[c] - ref[c]) * gain + epsilon);
            }
        }
        prefetcher = ahead;
        for (int side = 0; level.trace && side < 2; ++side) {
            for (ptrdiff_t x = 0; x < end; x += LANES) store_pack(s + x, ROW, contrast(side * CHANNELS * ROW + x));
            keep(level.trace, TRACED, PLANES + side * CHANNELS, CHANNELS, y, s);
        }
    }

    template <int k>
    static INLINE V blur_at(const float* p, const Pack<BLUR_RADIUS + 1>& taps) {
        if constexpr (k == 0) return load(p) * taps[0];
        else return (load_near<-k>(p) + load_near<k>(p)) * taps[k] + blur_at<k - 1>(p, taps);
    }

    STEP void blur_across(float* in, float* out) {
        if (!blurs) return copy(out, in, (CHANNELS - 1) * ROW + width);
        for (float* row = in; row < in + CHANNELS * ROW; row += ROW)
            for (int k = 1; k <= BLUR_RADIUS; ++k) row[-k] = row[k], row[width - 1 + k] = row[width - 1 - k];
        const Pack<BLUR_RADIUS + 1> taps = spread<BLUR_RADIUS + 1>(m.blur);
        Prefetcher ahead = prefetcher;
        for (ptrdiff_t x = kept.first, end = kept.end; x < end; x += LANES) {
            ahead.fetch<4>();
            EACH(c, CHANNELS) store(out + c * ROW + x, blur_at<BLUR_RADIUS>(in + c * ROW + x, taps));
        }
        prefetcher = ahead;
    }

    // The next rows of gain * blur + epsilon.
    STEP void blur_down(int y) {
        const V epsilon = all(m.epsilon);
        if (!blurs) {
            for (int i = 0; i < TOGETHER; ++i)
                for (int x = 0; x < width; x += LANES)
                    store_pack(maskers + i * CHANNELS * ROW + x, ROW, load_pack<CHANNELS>(blurred_at(y + i) + x, ROW) * m.gain + epsilon);
            return;
        }
        const float* in[BLUR_ROWS];
        EACH(k, BLUR_ROWS) {
            const int row = y + k - BLUR_RADIUS;
            in[k] = blurred_at(row < 0 ? -row : row < height ? row : most(2 * height - 2 - row, 0));
        }
        const Pack<BLUR_RADIUS + 1> taps = spread<BLUR_RADIUS + 1>(m.blur) * m.gain;
        float* const out = maskers;
        for (int c = 0; c < CHANNELS; ++c)
            for (ptrdiff_t x = c * ROW + kept.first, end = c * ROW + kept.end; x < end; x += LANES) {
                Pack<TOGETHER> sum = Pack<TOGETHER>{} + epsilon;
                EACH(k, BLUR_ROWS) {
                    const V value = load(in[k] + x);
                    EACH(i, TOGETHER) if (k >= i && k - i <= 2 * BLUR_RADIUS) sum[i] += value * taps[__builtin_abs(k - i - BLUR_RADIUS)];
                }
                store_pack(out + x, CHANNELS * ROW, sum);
            }
    }

    STEP void mask_row(int y, const float* row) {
        const float* const difference = differences_at(y);
        float* const visible = work;
        const ptrdiff_t end = kept.end;
        Prefetcher ahead = prefetcher;
        for (ptrdiff_t x = kept.first; x < end; x += LANES) {
            ahead.fetch<8>();
            store_pack(visible + x, ROW, masking(load_pack<CHANNELS>(row + x, ROW), load_pack<CHANNELS>(difference + x, ROW)));
        }
        prefetcher = ahead;
        store_pack(visible + end, ROW, Channels{});  // the last vector's spare lanes
        const V twice_epsilon = all(2 * m.epsilon);
        Channels sum = {};
        for (ptrdiff_t x = kept.first; x < end; x += LANES) {
            const Channels d = load_pack<CHANNELS>(visible + x, ROW);
            sum = d * (d + twice_epsilon) + sum;
        }
        float* energy = level.energy + (size_t(tile.column) * level.height + tile.rows.first + y) * CHANNELS;
        for (int c = 0; c < CHANNELS; ++c) {
            float total = 0;
            EACH(i, LANES) total += sum[c][i];
            energy[c] = total;
        }
        keep(level.trace, TRACED, 2 * PLANES, CHANNELS, y, visible);
        if (level.heat) {
            for (ptrdiff_t x = kept.first; x < end; x += LANES) store(visible + x, heat(load_pack<CHANNELS>(visible + x, ROW)));
            keep(level.heat, 1, 0, 1, y, visible);
        }
    }
};

}  // namespace
}  // namespace cvvdp
