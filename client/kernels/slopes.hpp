// The backward pass of the loss, for one frame: from the slope of the JOD by each band's mean energy to its slope by
// each of the test's temporal channels. It repeats the steps of `cvvdp_core/steps/` on whole planes, and then goes
// back through them. A test holds it to torch's autograd.
#pragma once

#include "filters.hpp"
#include "sensitivity.hpp"

namespace cvvdp {
namespace {

struct Level {
    float* data;
    int height, width;

    INLINE ptrdiff_t apart() const { return Sheet::size(height, width); }
    INLINE Sheet operator[](int channel) const { return {data + channel * apart(), height, width}; }
    INLINE Channels get(size_t at) const { return load_pack<CHANNELS>(data + at, apart()); }
    INLINE void set(size_t at, const Channels& x) const { store_pack(data + at, apart(), x); }
};

INLINE Floats sign(Floats x) { return masked(all(1), x > 0) - masked(all(1), x < 0); }

class Slopes {
public:
    // `by_mean` is [bands + 1][CHANNELS]. The scratch must be zeros, or have served the same Plan.
    Slopes(const Plan& plan, const float* by_mean, float* scratch)
        : plan(plan), by_mean(by_mean), live(plan.filter_length > 1 ? CHANNELS : CHANNELS - 1),
          spares{scratch, scratch + spare_size(plan)}, next(scratch + 2 * spare_size(plan)) {}

    static size_t scratch_size(const Plan& plan) {
        size_t size = 2 * spare_size(plan);
        for (int band = 0, height = plan.height, width = plan.width; band <= plan.bands; ++band) {
            size += (5 * CHANNELS + 1) * Sheet::size(height, width);
            height = (height + 1) / 2, width = (width + 1) / 2;
        }
        return size;
    }

    // All three are [CHANNELS][height][width].
    void find(const float* test_channels, const float* ref_channels, float* slopes) {
        const Level test = level(plan.height, plan.width), ref = level(plan.height, plan.width);
        const auto each_row = [&](auto use) {
            for (int c = 0; c < CHANNELS; ++c)
                for (int y = 0; y < plan.height; ++y) use(c, y, (size_t(c) * plan.height + y) * plan.width);
        };
        each_row([&](int c, int y, size_t at) {
            copy(test[c][y], test_channels + at, plan.width), copy(ref[c][y], ref_channels + at, plan.width);
        });
        const Level found = of_band(0, test, ref);
        each_row([&](int c, int y, size_t at) { copy(slopes + at, found[c][y], plan.width); });
    }

private:
    const Plan& plan;
    const float* const by_mean;
    const int live;  // An image's transient channel is zero, and needs no filtering.
    float* const spares[2];
    float* next;

    static size_t spare_size(const Plan& plan) { return Sheet::size(padded_width(plan.height), plan.width); }

    Level level(int height, int width, int channels = CHANNELS) {
        const Level made{next, height, width};
        next += channels * made.apart();
        return made;
    }

    template <typename Use>
    static INLINE void each_vector(const Level& level, Use use) {
        for (int y = 0; y < level.height; ++y)
            for (int x = 0; x < level.width; x += LANES) use(Sheet::size(y, level.width) + x);
    }

    template <bool transposed, typename Filter>
    void filter(const Filter& down, const Filter& across, const Level& in, const Level& out) const {
        for (int c = 0; c < live; ++c) filter_both_ways<transposed>(down, across, in[c], out[c], spares);
        for (int c = live; c < CHANNELS; ++c) __builtin_memset(out[c].data, 0, sizeof(float) * out.apart());
    }

    template <bool transposed>
    void blur(const Level& x) const {
        if (least(x.height, x.width) > BLUR_RADIUS)
            filter<transposed>(Blurring{plan.blur, x.height}, Blurring{plan.blur, x.width}, x, x);
    }

    static void add(const Level& to, const Level& more) {
        each_vector(to, [&](size_t at) INLINED { to.set(at, to.get(at) + more.get(at)); });
    }

    Channels by_pixel(int band, const Level& level) const {
        return spread<CHANNELS>(by_mean + band * CHANNELS) / (float(level.height) * level.width);
    }

    // Returns the slopes by the test's Gaussian level, through this band and all coarser ones. It spoils both levels.
    Level of_band(int band, const Level& test, const Level& ref) {
        const int height = test.height, width = test.width;
        const Level slopes = level(height, width);
        if (band == plan.bands) return of_base_band(test, ref, slopes), slopes;

        const Level coarse_test = level((height + 1) / 2, (width + 1) / 2), coarse_ref = level((height + 1) / 2, (width + 1) / 2);
        const Level smooth = level(height, width), smooth_ref = level(height, width);
        const Reduction reduce_down{plan.pyramid, height, height % 2}, reduce_across{plan.pyramid, width, height % 2};
        const Expansion expand_down{plan.pyramid, coarse_test.height}, expand_across{plan.pyramid, coarse_test.width};
        filter<false>(reduce_down, reduce_across, test, coarse_test);
        filter<false>(reduce_down, reduce_across, ref, coarse_ref);
        filter<false>(expand_down, expand_across, coarse_test, smooth);
        filter<false>(expand_down, expand_across, coarse_ref, smooth_ref);

        of_contrasts(band, test, ref, smooth, smooth_ref, slopes);

        const Level coarse_slopes = of_band(band + 1, coarse_test, coarse_ref);
        filter<true>(expand_down, expand_across, smooth, coarse_test);
        add(coarse_slopes, coarse_test);
        filter<true>(reduce_down, reduce_across, coarse_slopes, smooth);
        add(slopes, smooth);
        return slopes;
    }

    // Leaves the slopes by the test's level in `slopes`, and those by its expanded coarser level in `smooth`.
    NOINLINE void of_contrasts(int band, const Level& test, const Level& ref, const Level& smooth, const Level& smooth_ref,
                               const Level& slopes) {
        const Level &gains = smooth_ref, &maskers = smooth;  // Each takes the place of what is no longer needed.
        float* const background = level(test.height, test.width, 1).data;
        const Floats floor = all(plan.luminance_floor), limit = all(plan.contrast_limit), epsilon = all(plan.epsilon);
        Sensitivity sensitivity(plan, band);
        each_vector(test, [&](size_t at) INLINED {
            const Channels own = smooth.get(at), other = smooth_ref.get(at);
            const Channels t = (test.get(at) - own) / max(own[0], floor);
            const Channels r = min((ref.get(at) - other) / max(other[0], floor), limit);
            const Channels s = sensitivity.at(sensitivity.position(Pack<1>{other[0]})[0]);
            Channels masker;
            EACH(c, CHANNELS) masker[c] = min(abs(min(t[c], limit)), abs(r[c])) * s[c];
            store(background + at, own[0]), test.set(at, t), ref.set(at, r), gains.set(at, s), maskers.set(at, masker);
        });
        blur<false>(maskers);

        // D = X / (1 + M + X / limit), with X = spow(|T - R|, p) and M the mix of spow(masker, q).
        const Channels q = spread<CHANNELS>(plan.mask_exponents), weight = by_pixel(band, test), zero = {};
        const Channels least_masking = power(zero + epsilon, q), least_excitation = power(zero + epsilon, plan.mask_exponent);
        each_vector(test, [&](size_t at) INLINED {
            const Channels masker = maskers.get(at) * plan.mask_gain + epsilon, masking = power(masker, q);
            const Channels gap = (min(test.get(at), limit) - ref.get(at)) * gains.get(at);
            Channels size, inhibition = zero + 1.0f, by_masking = {}, direction;
            EACH(c, CHANNELS) size[c] = abs(gap[c]) + epsilon, direction[c] = sign(gap[c]);
            EACH(i, CHANNELS) EACH(c, CHANNELS)
                inhibition[c] += (masking[i] - least_masking[i]) * plan.mask_cross[i * CHANNELS + c];
            const Channels raised = power(size, plan.mask_exponent), excitation = raised - least_excitation;
            const Channels divisor = inhibition + excitation / plan.mask_limit, difference = excitation / divisor;
            const Channels by_difference = weight * (difference + epsilon) * 2.0f / divisor;  // over the divisor
            EACH(i, CHANNELS) EACH(c, CHANNELS)
                by_masking[i] -= by_difference[c] * difference[c] * plan.mask_cross[i * CHANNELS + c];
            maskers.set(at, by_masking * q * masking / masker * plan.mask_gain);
            slopes.set(at, by_difference * (inhibition / divisor) * raised / size * direction * plan.mask_exponent);
        });
        blur<true>(maskers);

        each_vector(test, [&](size_t at) INLINED {
            const Channels t = test.get(at), r = ref.get(at), s = gains.get(at), by_masker = maskers.get(at);
            const Floats luminance = load(background + at);
            Channels by_detail = slopes.get(at);
            Floats by_luminance = {};
            EACH(c, CHANNELS) {
                const Floats share = (sign(abs(r[c]) - abs(t[c])) + 1) * 0.5f;  // of the lesser; a tie is split, as in torch
                const Floats by_contrast = (by_detail[c] + by_masker[c] * share * sign(t[c])) * s[c];
                by_detail[c] = masked(by_contrast, t[c] <= limit) / max(luminance, floor);
                by_luminance -= by_detail[c] * t[c];
            }
            Channels by_smooth = zero - by_detail;
            by_smooth[0] += masked(by_luminance, luminance >= floor);
            slopes.set(at, by_detail), smooth.set(at, by_smooth);
        });
    }

    // D = |C_test - C_ref| * S, where C is the level over its mean luminance.
    void of_base_band(const Level& test, const Level& ref, const Level& slopes) const {
        const int pixels = test.height * test.width;
        const auto each_pixel = [&](auto use) {
            for (int y = 0; y < test.height; ++y)
                for (int x = 0; x < test.width; ++x) use(y, x);
        };
        const auto mean_luminance = [&](const Level& side) {
            double sum = 0;
            each_pixel([&](int y, int x) { sum += __builtin_fmaxf(side[0][y][x], plan.luminance_floor); });
            return float(sum / pixels);
        };
        const float luminance = mean_luminance(test), ref_luminance = mean_luminance(ref), limit = plan.contrast_limit;
        Sensitivity sensitivity(plan, plan.bands);
        const Channels s = sensitivity.at(sensitivity.position(Pack<1>{all(ref_luminance)})[0]);
        const Channels weight = by_pixel(plan.bands, test);
        double by_luminance = 0;
        each_pixel([&](int y, int x) {
            for (int c = 0; c < CHANNELS; ++c) {
                const float t = test[c][y][x] / luminance, r = ref[c][y][x] / ref_luminance;
                const float gap = (__builtin_fminf(t, limit) - __builtin_fminf(r, limit)) * s[c][0];
                const float by_gap = 2 * weight[c][0] * (gap + plan.epsilon * sign(all(gap))[0]);
                slopes[c][y][x] = t <= limit ? by_gap * s[c][0] / luminance : 0;
                by_luminance -= slopes[c][y][x] * t;
            }
        });
        each_pixel([&](int y, int x) {
            if (test[0][y][x] >= plan.luminance_floor) slopes[0][y][x] += float(by_luminance / pixels);
        });
    }
};

}  // namespace
}  // namespace cvvdp
