// The native engine: ColorVideoVDP for a CPU, fused into one pass down each tile of each band. The definition is the
// PyTorch code in `cvvdp_core/steps/`. Tests hold this copy to it, and the calibration arrives in the Plan.
//
// Data flow. Each side (the reference, and each of its tests) goes through the first five steps by itself. A step keeps
// only the few rows that the next one reads, so they stay in the cache. `score_rows`, just below, is the order of work.
//   decoding           decoding.hpp     code values -> R'G'B'                        | These run for band 0 only,
//   display            display.hpp      -> emitted light, on the three DKL axes      | and finest_level.hpp
//   temporal channels  temporal.hpp     -> three sustained channels and Y-transient  | joins them.
//   pyramid            pyramid.hpp      -> the next Gaussian level, which is the next band's input, and its expansion
//   contrast           contrast.hpp     -> C, the detail that the next level lacks, over the local luminance
// The reference adds one step, once for all its tests (reference.hpp):
//   sensitivity        sensitivity.hpp  -> S at its luminance; C * S is in multiples of what the eye can just detect
// Each test is then compared with it (comparison.hpp):
//   masking            masking.hpp      -> D, the difference between the sides, less where texture hides it
//   pooling            comparison.hpp   -> the sum of D squared along each row; heat.hpp makes the optional heat map
// Python pools those sums into features and a JOD. The coarsest level goes to `score_base_band`, which has no masking.
// A test runs the same code alone and among others, so its result is the same to the last bit.
//
// The fast mode changes band 0 alone (`score_fast`). reduced_first.hpp reduces the light before the temporal filters.
// The channels that the effort compares go on as above. bounds.hpp bounds the others, from the small history in
// details.hpp, and chromatic_maskers.hpp bounds how much they would have masked.
//
// The loss's backward pass is apart from all this: slopes.hpp, with filters.hpp.
//
// Memory layout. A vector is LANES neighbouring pixels of one channel. Rows come from an Arena (memory.hpp).
//   plain row   [x] of one channel, for steps that read to the left and right; channels lie PLAIN_ROW apart
//   packed row  [vector][channel][lane], so that four channels make one stream; rows lie PACKED_ROW apart
//   level       [y] packed rows of `padded_width`: a whole Gaussian level of one side. Level 0 is never stored whole.
//   history     for each row of a tile of band 0, one side's DKL in the last `filter_length - 1` frames; in the fast
//               mode, see `FastHistory`
//
// Ownership. Python (`engines/native.py`) owns the threads, the frames and the results. binding.cpp checks them, and
// has a copy of each Plan (plan_reader.hpp). clip.hpp owns the tiling, the history and the levels, and makes the tasks
// that workers.hpp runs without the GIL. The kernels allocate nothing, keep nothing between calls, and see only
// interface.hpp. Tiles may run side by side, but each tile of band 0 must see the frames in order.
//
// To add an instruction set (this file is compiled once for each, with LANES and INSTRUCTION_SET defined):
//   1. Call `add_instruction_set` in CMakeLists.txt with its name, its lanes (4, 8 or 16) and its compiler flags.
//   2. Declare that name in binding.cpp, and list it in `supported` behind a check of the processor.
//   3. Run the tests, which cover every set that the processor supports. The portable code is complete; add intrinsics
//      beside those under `__AVX2__` only where a profile asks for them.
#include "comparison.hpp"
#include "slopes.hpp"

namespace cvvdp {
namespace {

// The tests take turns of this many rows. Shorter turns would push each one's recent rows out of the cache too
// often, and longer ones the reference's.
constexpr int TURN = 8;

// Compares each test with the reference, in turns of `turn` rows. `before(y)` comes ahead of each round.
template <typename Decomposed, typename Before>
void score_rows(const Area& area, Several<Decomposed>& sides, int turn, const ChromaticMaskers* chromatic, Arena& arena,
                Before before) {
    const Band& band = area.band;
    Reference<Decomposed> reference(area, sides[0], band.test_count > 1 ? turn : 0, arena);
    Several<Comparison<Decomposed>> tests;
    for (int i = 0; i < band.test_count; ++i) tests.add(area, band.tests[i], sides[1 + i], chromatic, arena);
    for (int first = 0; arena.base && first < area.height; first += turn) {
        before(first);
        for (auto& test : tests)
            for (int y = first; y < least(first + turn, area.height); ++y) test.add_row(y, reference);
    }
}

const Side& side_of(const Band& band, int number) { return number ? band.tests[number - 1] : band.reference; }

// Any band-pass level but band 0 of the fast mode.
void score_exactly(const Area& area, Arena& arena) {
    const Band& band = area.band;
    Several<FinestLevel> finest;
    Several<Decomposition> sides;
    for (int i = 0; i <= band.test_count; ++i) {
        const Side& side = side_of(band, i);
        FinestLevel* const level = band.index ? nullptr : &finest.add(area.plan, side, band.position, area.tile, arena);
        sides.add(area, side, level, arena);
    }
    if (!band.repeats) return score_rows(area, sides, TURN, nullptr, arena, [](int) {});
    for (FinestLevel& level : finest)
        for (int y = 0; arena.base && y < area.height; ++y) level.remember(y, band.repeats);
}

// Band 0 of the fast mode. It compares the channels of this effort, and bounds the others.
template <Effort effort>
void score_fast(const Area& area, Arena& arena) {
    Several<ReducedFirst<effort>> sides;
    for (int i = 0; i <= area.band.test_count; ++i) sides.add(area, side_of(area.band, i), arena);
    const auto run = [&](int turn, [[maybe_unused]] const ChromaticMaskers* chromatic, auto before) {
        if constexpr (effort != NO_CHANNELS)
            if (!area.band.repeats) return score_rows(area, sides, turn, chromatic, arena, before);
        Prefetcher idle;
        for (int y = 0; arena.base && y < area.height; ++y) {
            if (y % turn == 0) before(y);
            if constexpr (effort != NO_CHANNELS)
                for (auto& side : sides) side.reach(y, idle);
        }
    };
    if constexpr (effort == ALL_CHANNELS) {
        run(TURN, nullptr, [](int) {});
    } else {
        Bounds<effort> bounds(area, sides, arena);
        run(CELL, &bounds.maskers, [&](int y) { bounds.add(y); });
    }
}

// Treats denormal numbers as 0 while it lives. Still or identical regions produce them, and some processors take a
// hundred cycles for each.
struct FlushDenormals {
#if defined(__SSE2__)
    const unsigned saved = _mm_getcsr();
    FlushDenormals() { _mm_setcsr(saved | 0x8040); }
    ~FlushDenormals() { _mm_setcsr(saved); }
#endif
};

size_t history_size(const Plan& plan, const Tile& tile, bool is_reference) {
    switch (plan.effort) {
    case NO_CHANNELS: return Bounds<NO_CHANNELS>::history_size(plan, tile, is_reference);
    case ACHROMATIC_CHANNELS: return Bounds<ACHROMATIC_CHANNELS>::history_size(plan, tile, is_reference);
    case ALL_CHANNELS: return FastHistory<ALL_CHANNELS>(plan, tile).details;
    default: return FinestLevel::history_size(plan, tile);
    }
}

size_t score_tile(const Plan& plan, const Band& band, const Tile& tile, float* scratch) {
    [[maybe_unused]] const FlushDenormals flush;
    Arena arena{scratch};
    const Area area(plan, band, tile, arena);
    switch (band.index ? EXACT : plan.effort) {
    case NO_CHANNELS: score_fast<NO_CHANNELS>(area, arena); break;
    case ACHROMATIC_CHANNELS: score_fast<ACHROMATIC_CHANNELS>(area, arena); break;
    case ALL_CHANNELS: score_fast<ALL_CHANNELS>(area, arena); break;
    default: score_exactly(area, arena);
    }
    end_streaming();
    return arena.used;
}

// The base band carries differences in overall brightness and colour. Its contrast is taken against its mean luminance,
// and D = |C_test - C_ref| * S without masking. It has few pixels, so they are scored one at a time.
void score_base_band(const Plan& plan, const Band& band, const Side& test, double energy[CHANNELS]) {
    const auto at = [&](int y, int channel, int x) {
        const float* level = (channel < CHANNELS ? test : band.reference).level;
        return level[level_offset(band.width, y, x - x % LANES) + channel % CHANNELS * LANES + x % LANES];
    };
    float luminance[2];
    for (int side = 0; side < 2; ++side) {
        double sum = 0;
        for (int y = 0; y < band.height; ++y)
            for (int x = 0; x < band.width; ++x)
                sum += __builtin_fmaxf(at(y, side * CHANNELS, x), plan.luminance_floor);
        luminance[side] = float(sum / band.height / band.width);
    }
    Sensitivity sensitivity(plan, band.index);
    const Channels gain = sensitivity.at(sensitivity.position(Pack<1>{all(luminance[1])})[0]);
    const Heat heat(plan, band.index);
    for (int y = 0; y < band.height; ++y)
        for (int x = 0; x < band.width; ++x) {
            float values[TRACED];
            float *contrast = values + PAIR_CHANNELS, *difference = contrast + PAIR_CHANNELS;
            for (int i = 0; i < PAIR_CHANNELS; ++i) {
                values[i] = at(y, i, x);
                contrast[i] = __builtin_fminf(values[i] / luminance[i / CHANNELS], plan.contrast_limit);
            }
            for (int c = 0; c < CHANNELS; ++c) {
                difference[c] = __builtin_fabsf(contrast[c] - contrast[CHANNELS + c]) * gain[c][0];
                energy[c] += double(difference[c]) * (double(difference[c]) + 2 * plan.epsilon);
            }
            if (test.heat) test.heat[size_t(y) * band.width + x] = heat(spread<CHANNELS>(difference))[0];
            for (int i = 0; band.trace && i < TRACED; ++i)
                band.trace[(size_t(y) * TRACED + i) * band.width + x] = values[i];
        }
}

// Adds the expansion of `coarse` to `fine`, which sums the bands' heat maps into one. The scratch holds four rows.
void add_expanded(const Plan& plan, const float* coarse, float* fine, int height, int width, float* scratch) {
    Arena arena{scratch};
    float *line = arena.rows(1, width), *ring = arena.rows(3, width);
    const int coarse_height = (height + 1) / 2, coarse_width = (width + 1) / 2, stride = Arena::stride(width);
    for (int y = 0, ready = 0; y < height; ++y, fine += width) {
        for (; ready < least(y / 2 + 2, coarse_height); ++ready) {
            copy(line, coarse + size_t(ready) * coarse_width, coarse_width);
            expand_across<1>(plan.pyramid, line, coarse_width, ring + ready % 3 * stride);
        }
        const ExpandDown<false> even(plan.pyramid, y, coarse_height, ring, stride);
        const ExpandDown<true> odd(plan.pyramid, y, coarse_height, ring, stride);
        for (int x = 0; x < width; x += LANES) store(line + x, y % 2 ? odd(x) : even(x));
        for (int x = 0; x < width; ++x) fine[x] += line[x];
    }
}

size_t find_slopes(const Plan& plan, const float* test, const float* ref, const float* by_mean, float* slopes,
                   float* scratch) {
    [[maybe_unused]] const FlushDenormals flush;
    if (scratch) Slopes(plan, by_mean, scratch).find(test, ref, slopes);
    return Slopes::scratch_size(plan);
}

}  // namespace

extern const InstructionSet INSTRUCTION_SET = {history_size, score_tile, score_base_band, add_expanded, find_slopes};

}  // namespace cvvdp
