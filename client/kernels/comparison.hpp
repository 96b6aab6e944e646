// One test against the reference: from their contrasts to the sum of the squared visual differences along each row.
#pragma once

#include "bounds.hpp"
#include "heat.hpp"
#include "reference.hpp"

namespace cvvdp {
namespace {

constexpr int DELAY = BLUR_RADIUS + BLUR_BATCH;  // Contrast runs this many rows ahead of masking.

// Sums (D + epsilon)^2 - epsilon^2 along the kept part of a row, in shares of the limit on D, which `share_at(x)` gives
// for N channels. See `cvvdp_core/steps/pooling.py`.
template <int N, typename ShareAt>
INLINE Pack<N> sum_energy(const Area& area, Prefetchers& prefetchers, ShareAt share_at) {
    const Range kept = area.kept;
    const ptrdiff_t last = (kept.end - 1) / LANES * LANES;
    // The last vector comes first, with its lanes past the end of the row set to 0.
    Pack<N> share = share_at(last);
    EACH(c, N) share[c] = masked(share[c], lane_numbers() < int(kept.end - last));
    const Floats twice_epsilon = all(2 * area.plan.epsilon / area.plan.mask_limit);
    Pack<N> sum = share * (share + twice_epsilon);
    Prefetchers ahead = prefetchers;
    for (ptrdiff_t x = kept.first; x < last; x += LANES) {
        ahead.fetch<Prefetcher::POOLING>();
        share = share_at(x);
        sum = share * (share + twice_epsilon) + sum;
    }
    prefetchers = ahead;
    return sum;
}

// For the fast mode: the energies of row y's achromatic channels, with the `chromatic` maskers and, as the upper ones,
// without. `excitation` is a packed row of `count` channels. Both efforts call this one copy, and get the same bits.
NOINLINE void pool_achromatic(const Area& area, const Side& test, int y, const VisualDifference& difference,
                              const float* masker, const float* chromatic, const float* excitation, ptrdiff_t count,
                              Prefetchers& prefetchers) {
    const Pack<4> sums = sum_energy<4>(area, prefetchers, [&](ptrdiff_t x) INLINED {
        const Channels maskers = {load(masker + x), load(chromatic + x), load(chromatic + PLAIN_ROW + x),
                                  load(masker + TRANSIENT * PLAIN_ROW + x)};
        const Channels raised = {load(excitation + x * count), Floats{}, Floats{},
                                 load(excitation + (x + LANES) * count - LANES)};
        const Channels lower = difference.of(maskers, raised), upper = difference.of<ACHROMATIC>(maskers, raised);
        return Pack<4>{lower[0], upper[0], upper[TRANSIENT], lower[TRANSIENT]};
    });
    area.store_energy<ACHROMATIC>(test.energy, y, sums);
    area.store_energy<ACHROMATIC>(test.upper, y, Channels{sums[1], Floats{}, Floats{}, sums[2]});
}

template <typename Decomposed>
class Comparison {
public:
    using Shared = Reference<Decomposed>;

    // `chromatic` is null unless only the achromatic channels are compared.
    Comparison(const Area& area, const Side& test, Decomposed& side, const ChromaticMaskers* chromatic, Arena& arena)
        : area(area), plan(area.plan), test(test), side(side), chromatic(chromatic),
          first(area.tile.kept_rows.first - area.tile.rows.first), end(first + area.tile.kept_rows.size()),
          scored(first), is_blurred(least(area.band.height, area.band.width) > BLUR_RADIUS),
          visual_difference(plan), heat(plan, area.band.index), blurred(arena.rows(BLUR_ROWS * CHANNELS)),
          differences(arena.rows(DELAY * CHANNELS)), maskers(arena.rows(BLUR_BATCH * CHANNELS)) {}

    // Takes in the contrast of row y, and scores each row whose blur that completes. The first test leads: it also
    // brings the reference to that row.
    void add_row(int y, Shared& reference) {
        const bool leads = &test == area.band.tests;
        if (leads) reference.side.reach(y, prefetchers.reference);
        side.reach(y, prefetchers.test);
        if (leads && y % 2) compare<true, true>(y, reference);
        else if (leads) compare<false, true>(y, reference);
        else if (y % 2) compare<true, false>(y, reference);
        else compare<false, false>(y, reference);
        blur_masker_across(y);
        for (; scored < end && least(scored + DELAY, area.height) <= y + 1; ++scored) {
            const int in_batch = (scored - first) % BLUR_BATCH;
            if (!in_batch) blur_masker_down(scored);
            masking_and_pooling(scored, maskers + in_batch * PACKED_ROW);
        }
    }

private:
    static constexpr int compared = Decomposed::compared, COUNT = compared == EVERY ? CHANNELS : 2;
    static constexpr int STEP = compared == EVERY ? 1 : TRANSIENT;  // from one of those channels to the next
    const Area& area;
    const Plan& plan;
    const Side& test;
    Decomposed& side;
    const ChromaticMaskers* const chromatic;
    Prefetchers prefetchers;
    const int first, end;  // the rows that are not margin
    int scored;            // the next of them
    const bool is_blurred;
    const VisualDifference visual_difference;
    const Heat heat;
    // Rings of recent rows: the masker blurred across, and |T - R|. Then one batch of fully blurred rows.
    float *const blurred, *const differences, *const maskers;

    float* blurred_at(int y) const { return blurred + y % BLUR_ROWS * PACKED_ROW; }
    float* differences_at(int y) const { return differences + y % DELAY * PACKED_ROW; }

    // T and R are C * S for the test and the reference. This leaves the mutual masker min(|T|, |R|) in the area's
    // `work`, and |T - R| + epsilon in `differences`.
    template <bool odd, bool leads>
    NOINLINE void compare(int y, const Shared& reference) {
        const ContrastRow<odd> contrast = side.template contrast<odd>(y);
        float *const mutual = area.work, *const difference = differences_at(y);
        const Floats epsilon = all(plan.epsilon / CONTRAST_UNIT);
        Prefetchers ahead = prefetchers;
        reference.template along<odd, leads>(y, [&](ptrdiff_t x, const Channels& ref, const Channels& gain) INLINED {
            ahead.fetch<Prefetcher::CONTRAST>();
            const Channels own = contrast(x);
            EACH_OF(c, compared) {
                store(mutual + c * PLAIN_ROW + x, min(abs(own[c]), abs(ref[c])) * gain[c]);
                store(difference + x * COUNT + c % COUNT * LANES, abs(own[c] - ref[c]) * gain[c] + epsilon);
            }
        });
        prefetchers = ahead;
    }

    // Texture also hides differences near it, so the masker is blurred. A level too small for the blur is only copied.
    NOINLINE void blur_masker_across(int y) {
        if (!is_blurred) return copy(blurred_at(y), area.work, (CHANNELS - 1) * PLAIN_ROW + area.width);
        const BlurTaps taps = spread<BLUR_RADIUS + 1>(plan.blur);
        Prefetchers ahead = prefetchers;
        for (int c = 0; c < CHANNELS; c += STEP)
            blur_across(taps, area.work + c * PLAIN_ROW, area.width, area.kept, blurred_at(y) + c * PLAIN_ROW, ahead);
        prefetchers = ahead;
    }

    // Leaves mask_gain * blur + epsilon in `maskers`, for BLUR_BATCH rows from y on. The top and bottom are mirrored.
    NOINLINE void blur_masker_down(int y) {
        const float* in[BLUR_ROWS];
        EACH(k, BLUR_ROWS) in[k] = blurred_at(reflected(y + k - BLUR_RADIUS, area.height));
        const BlurTaps taps = (is_blurred ? spread<BLUR_RADIUS + 1>(plan.blur) : BlurTaps{all(1)}) * plan.mask_gain;
        const Range kept = area.kept;
        for (int at = 0; at < CHANNELS * PLAIN_ROW; at += STEP * PLAIN_ROW)
            blur_down(taps, in, {at + kept.first, at + kept.end}, all(plan.epsilon / CONTRAST_UNIT),
                      [to = maskers](ptrdiff_t x, const auto& rows) INLINED { store_pack(to + x, PACKED_ROW, rows); });
    }

    // Finds the visual difference D along row y, and writes the row's energy for each channel.
    NOINLINE void masking_and_pooling(int y, float* masker) {
        const Range kept = area.kept;
        float* const difference = differences_at(y);
        Prefetchers ahead = prefetchers;
        for (int c = 0; c < CHANNELS; c += STEP)
            raise_row(plan.mask_q[c], masker + c * PLAIN_ROW + kept.first, kept.size(), ahead);
        raise_row(plan.mask_p, difference + kept.first * COUNT, round_up(kept.size()) * COUNT, ahead);
        prefetchers = ahead;
        if constexpr (Decomposed::has_upper) {
            const float* const others = chromatic ? chromatic->at(y) : masker + PLAIN_ROW;
            pool_achromatic(area, test, y, visual_difference, masker, others, difference, COUNT, prefetchers);
        }
        if (compared != EVERY) return;

        const auto share_at = [&](ptrdiff_t x) INLINED {
            return visual_difference.of(load_pack<CHANNELS>(masker + x, PLAIN_ROW), load_packed(difference, x));
        };
        constexpr int others = Decomposed::has_upper ? CHROMATIC : EVERY;
        area.store_energy<others>(test.energy, y, sum_energy<CHANNELS>(area, prefetchers, share_at));

        area.trace(4 * CHANNELS, y, [&](ptrdiff_t x) { return share_at(x) * plan.mask_limit; });
        if (!test.heat) return;
        for (ptrdiff_t x = kept.first; x < kept.end; x += LANES)
            store(area.work + x, heat(share_at(x) * plan.mask_limit));
        area.copy_kept(test.heat, 1, 0, 1, y, area.work);
    }
};

}  // namespace
}  // namespace cvvdp
