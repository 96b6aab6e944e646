// The history from which the fast mode bounds band 0. A frame's detail is its light less the expansion of its
// reduction. The history holds the reference's detail, and each test's less the reference's, in one or two small forms:
//   peaks   for each cell of pixels and each bounded channel, the largest magnitude
//   halves  for each pixel of a test's achromatic axis, the upper half of the float; only if that axis is bounded
#pragma once

#include "memory.hpp"
#include "temporal.hpp"

namespace cvvdp {
namespace {

constexpr int CELL = 4;   // rows in a cell. It has a column for each bounded channel, so their peaks fill one vector.
using Rows = Pack<CELL>;  // one vector in each of those rows

INLINE Floats largest(const Rows& x) { return max(max(x[0], x[1]), max(x[2], x[3])); }
INLINE Floats smallest(const Rows& x) { return min(min(x[0], x[1]), min(x[2], x[3])); }

// The peaks of the `bounded` channels, which are every channel or the chromatic ones.
template <int bounded>
struct Peaks {
    static constexpr int WIDTH = bounded == EVERY ? 4 : 2, FIRST = bounded == EVERY ? 0 : 1;
    static constexpr int channel_in(int lane) { return FIRST + lane % WIDTH; }

    // From the largest magnitude in each column.
    static INLINE Floats of(const Channels& x) {
        const Ints lane = lane_numbers(), cell = lane & -WIDTH, odd = lane & 1, upper = lane >> 1 & 1;
        const auto fold = [](Floats a, Floats b, Ints index) INLINED {
            return max(shuffle(a, b, index), shuffle(a, b, index + WIDTH / 2));
        };
        if constexpr (WIDTH == 2) return fold(x[1], x[2], cell + odd * LANES);
        const Ints mixed = cell + upper + odd * LANES;
        return fold(fold(x[0], x[1], mixed), fold(x[2], x[3], mixed), cell + odd + upper * LANES);
    }

    // Fills each cell with one channel's peak.
    static INLINE Floats spread(Floats peaks, int channel) {
        return shuffle(peaks, peaks, (lane_numbers() & -WIDTH) + (channel - FIRST));
    }
};

// Two floats share a word, with 16 bits each. The upper one is read with the lower still behind it.
constexpr float HALF_ERROR = 0x1p-7f;  // relative
INLINE Floats halves(Floats upper, Floats lower) { return (Floats)(((Bits)upper & 0xffff0000) | (Bits)lower >> 16); }
INLINE Floats lower_half(Floats word) { return (Floats)((Bits)word << 16); }

// The temporal channels of a detail. The magnitude of each is at most its peak plus that of its rows.
struct FilteredDetail {
    Floats peaks;
    Rows sustained, transient;  // 0 without halves
};

// For each vector of a row of cells, it has a record for every two slots: their peaks in one word, and then two words
// of halves for each.
template <int bounded, bool has_halves>
class DetailHistory {
public:
    DetailHistory(const Plan& plan, int64_t position, int width, Arena& arena)
        : slots(plan.filter_length - 1), oldest(slots ? position % slots : 0), vector_size(size(plan, 1, LANES)),
          row_size(size(plan, 1, width)), taps(arena.rows(1, (slots + 1) * TAPS)) {
        for (int slot = 0; taps && slot <= slots; ++slot) {  // The new frame's come last.
            const int age = slot == slots ? 0 : slots - (slot + slots - oldest) % slots;
            const float* const tap = plan.taps + age * CHANNELS;
            float* const to = taps + slot * TAPS;
            EACH(i, LANES) {
                const int channel = Peaks<bounded>::channel_in(i);
                to[i] = __builtin_fabsf(tap[channel]) * (has_halves && has(ACHROMATIC, channel) ? HALF_ERROR : 1);
            }
            store(to + LANES, all(tap[0])), store(to + 2 * LANES, all(tap[TRANSIENT]));
        }
    }

    static size_t size(const Plan& plan, int height, int width) {
        return size_t(plan.filter_length / 2) * WORDS * ((height + CELL - 1) / CELL) * round_up(width);
    }

    // Stores a frame in the slot that is `later` than the oldest.
    INLINE void keep(float* memory, int y, ptrdiff_t x, Floats peaks, const Rows& achromatic, int later) const {
        const int slot = oldest + later - (oldest + later < slots ? 0 : slots);
        float* const record = records(memory, y, x) + slot / 2 * WORDS * LANES;
        const Floats other = load(record), rounded_up = (Floats)((Bits)peaks + 0xffff);
        store(record, slot % 2 ? halves(other, rounded_up) : halves(rounded_up, lower_half(other)));
        if constexpr (has_halves)
            EACH(k, 2) store(record + (1 + slot % 2 * 2 + k) * LANES, halves(achromatic[2 * k], achromatic[2 * k + 1]));
    }

    // Filters a new frame, which then replaces the oldest.
    INLINE FilteredDetail filter(float* memory, int y, ptrdiff_t x, Floats peaks, const Rows& achromatic) const {
        FilteredDetail sum = {};
        const auto add = [&](const float* tap, Floats of_cells, const Rows& rows) INLINED {
            sum.peaks += of_cells * load(tap);
            if constexpr (!has_halves) return;
            sum.sustained = rows * load(tap + LANES) + sum.sustained;
            sum.transient = rows * load(tap + 2 * LANES) + sum.transient;
        };
        const float *tap = taps, *record = records(memory, y, x);
        for (int slot = 0; slot < slots; slot += 2, tap += 2 * TAPS, record += WORDS * LANES) {
            prefetch(record, WORDS * AHEAD, WORDS * sizeof(Floats));
            EACH(k, 2) {
                Rows rows = {};
                if constexpr (has_halves)
                    EACH(i, 2) rows[2 * i + 1] = lower_half(rows[2 * i] = load(record + (1 + 2 * k + i) * LANES));
                add(tap + k * TAPS, k ? lower_half(load(record)) : load(record), rows);
            }
        }
        add(tap, peaks, achromatic);
        if (slots) keep(memory, y, x, peaks, achromatic, 0);
        return sum;
    }

private:
    static constexpr int WORDS = has_halves ? 5 : 1, TAPS = 3 * LANES;
    static constexpr int AHEAD = 512;  // bytes to prefetch, for each word
    const int slots, oldest;
    const size_t vector_size, row_size;
    float* const taps;  // for each slot: magnitudes in the lanes of the peaks, then Y-sustained's and Y-transient's

    INLINE float* records(float* memory, size_t y, size_t x) const {
        return memory + y / CELL * row_size + x / LANES * vector_size;
    }
};

}  // namespace
}  // namespace cvvdp
