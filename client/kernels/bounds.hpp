// Upper bounds on the energies of the channels that band 0 does not compare. "The fast mode" in docs/metric.md derives
// them. With u the filtered detail of the difference, v that of the reference, and r = L_ref / L_test:
//   |T - R| <= S / L_ref * (|u| * r + |v| * |r - 1|)
#pragma once

#include "chromatic_maskers.hpp"
#include "reduced_first.hpp"

namespace cvvdp {
namespace {

// Rows y to y + 3 of an expansion, from the four coarse rows around them.
struct ExpandCells {
    const float* in[4];
    Floats outer, middle, inner;

    template <typename RowAt>
    ExpandCells(const Area& area, int y, RowAt row_at) {
        EACH(k, 4) in[k] = row_at(bound(y / 2 - 1 + k, 0, (area.height - 1) / 2));
        const float* const taps = area.plan.pyramid;
        const Floats across = expansion_across(taps);
        outer = across * (2 * taps[0]), inner = across * (2 * taps[1]), middle = across * (2 * taps[2]);
    }

    INLINE Rows operator()(ptrdiff_t at) const {
        const Floats a = load(in[0] + at), b = load(in[1] + at), c = load(in[2] + at), d = load(in[3] + at);
        return {(a + c) * outer + b * middle, (b + c) * inner, (b + d) * outer + c * middle, (c + d) * inner};
    }
};

// Bounds D without masking, cheaply. The bits of a float are its logarithm, up to 0.0861 too small; and the float that
// has a logarithm for its bits is never too small. The logarithms here are such bits, as floats.
class Unmasked {
public:
    explicit Unmasked(const Plan& plan) : p(plan.mask_exponent) {
        const float limit = log2(Pack<1>{all(plan.mask_limit)})[0][0];
        const float epsilon = log2(Pack<1>{all(plan.epsilon)})[0][0];
        // x + epsilon is at most 129/128 x, or else 129 epsilon.
        offset = ONE + OCTAVE * ((0.0862f + 0.0113f - 127) * p - limit);
        lowest = all(ONE + OCTAVE * ((epsilon + 7.012f) * p - limit));
        EACH(c, CHANNELS) EACH(k, GAIN_LINES) {
            const float slope = plan.gain_lines[c][k][0], height = plan.gain_lines[c][k][1];
            slopes[c][k] = all(p * slope), heights[c][k] = all(p * (OCTAVE * height - ONE * slope) + offset);
        }
    }

    static INLINE Floats logarithm(Floats x) { return to_floats((Ints)x); }

    // Bounds S / L, from the logarithm of L, in the form that the two functions below take.
    INLINE Floats gain(Floats log_luminance, int channel) const {
        const Pack<GAIN_LINES> lines = slopes[channel] * log_luminance + heights[channel];
        return min(min(lines[0], lines[1]), lines[2]);
    }

    INLINE Floats as_factor(Floats gain) const { return from_logarithm(gain * (1 / p) + (ONE - offset / p)); }

    // At least min((x + epsilon)^p / d, 1) for x = S / L * difference, which is D as a share of its limit d.
    INLINE Floats share(Floats gain, Floats difference) const {
        return from_logarithm(min(max(logarithm(difference) * p + gain, lowest), all(ONE)));
    }

private:
    static constexpr float OCTAVE = 0x1p23f, ONE = 127 * OCTAVE;
    const float p;
    float offset;
    Floats lowest;
    Pack<GAIN_LINES> slopes[CHANNELS], heights[CHANNELS];

    static INLINE Floats from_logarithm(Floats x) { return (Floats)__builtin_convertvector(x, Ints); }
};

template <Effort effort>
class Bounds {
public:
    using Decomposed = ReducedFirst<effort>;
    static constexpr bool bounds_all = effort == NO_CHANNELS;
    static constexpr int BOUNDED = EVERY & ~Decomposed::compared;
    using ReferenceHistory = DetailHistory<BOUNDED, false>;
    using TestHistory = DetailHistory<BOUNDED, bounds_all>;
    ChromaticMaskers maskers;

    Bounds(const Area& area, Several<Decomposed>& sides, Arena& arena)
        : maskers(area, arena), area(area), sides(sides), columns(bounds_all ? area.kept : area.needed),
          unmasked(area.plan), of_reference(area.plan, area.band.position, area.width, arena),
          of_tests(area.plan, area.band.position, area.width, arena),
          shared(area.band.test_count > 1 ? arena.rows(1, SHARED * round_up(area.width)) : nullptr) {}

    static size_t history_size(const Plan& plan, const Tile& tile, bool is_reference) {
        return FastHistory<effort>(plan, tile).details +
               (is_reference ? ReferenceHistory::size : TestHistory::size)(plan, tile.rows.size(), tile.columns.size());
    }

    // Takes the row of cells from row y on. Each test follows at once on its own rows, while they are in the cache.
    void add(int y) {
        sides[0].advance(y + CELL - 1);
        const bool is_needed = !bounds_all || area.is_kept(y);
        for (int test = 0; test < area.band.test_count; ++test) {
            sides[1 + test].advance(y + CELL - 1);
            if (is_needed && area.band.repeats) remember(y, test);
            else if (is_needed && !test) bound_energies<true>(y, test);
            else if (area.is_kept(y)) bound_energies<false>(y, test);
        }
        if (!bounds_all && !area.band.repeats) maskers.complete(y + CELL);
    }

private:
    const Area& area;
    Several<Decomposed>& sides;
    const Range columns;
    const Unmasked unmasked;
    const ReferenceHistory of_reference;
    const TestHistory of_tests;
    float* const shared;  // what the first test leaves for the others

    // Masks that clear the sign in the lanes that lie in the picture, and everything in the others.
    struct Inside {
        Ints masks[CELL];

        INLINE Inside(const Area& area, int y, ptrdiff_t x) {
            EACH(i, CELL) masks[i] = (lane_numbers() < (y + i < area.height ? int(area.width - x) : 0)) & 0x7fffffff;
        }

        INLINE Rows abs(Rows rows) const {
            EACH(i, CELL) rows[i] = masked(rows[i], masks[i]);
            return rows;
        }
    };

    struct Detail {
        Rows axes[AXES];
        Floats peaks;
    };

    // Where one side's rows lie.
    struct Source {
        const ExpandCells smooth, luminance;
        float* const history;
        const float* light[CELL];

        Source(const Area& area, const Decomposed& side, int y)
            : smooth(area, y, [&](int j) { return side.expanded_light_at(j); }),
              luminance(area, y, [&](int j) { return side.expanded_at(j); }), history(side.details()) {
            EACH(i, CELL) light[i] = side.light_at(y + i);
        }

        INLINE Detail detail(ptrdiff_t x, const Inside& inside, const Detail& less) const {
            Detail result = {};
            Channels peaks = {};
            EACH_OF(axis, BOUNDED & 0b111) {
                Rows rows;
                EACH(i, CELL) rows[i] = load(light[i] + axis * PLAIN_ROW + x);
                result.axes[axis] = rows - smooth(x * AXES + axis * LANES) - less.axes[axis];
                peaks[axis] = largest(inside.abs(result.axes[axis]));
            }
            peaks[TRANSIENT] = peaks[0];
            result.peaks = Peaks<BOUNDED>::of(peaks);
            return result;
        }
    };

    // All that the tests need of the reference in one vector.
    struct Shared {
        Detail detail;  // with the filtered peaks
        Rows luminance, gains[CHANNELS];

        // Calls `use(vector, place)` for each that is needed.
        template <typename Use>
        INLINE void each(Use use) {
            int place = 0;
            use(detail.peaks, place++);
            EACH(i, CELL) {
                use(luminance[i], place++);
                EACH_OF(axis, BOUNDED & 0b111) use(detail.axes[axis][i], place++);
                EACH_OF(c, BOUNDED) use(gains[c][i], place++);
            }
        }
    };

    static constexpr int SHARED = 1 + CELL * (bounds_all ? 1 + AXES + CHANNELS : 5);  // vectors
    INLINE float* shared_at(ptrdiff_t x, int place) const { return shared + x * SHARED + place * LANES; }

    NOINLINE void remember(int y, int test) const {
        const Source reference(area, sides[0], y), own(area, sides[1 + test], y);
        for (ptrdiff_t x = columns.first; x < columns.end; x += LANES) {
            const Inside inside(area, y, x);
            const Detail first = reference.detail(x, inside, Detail{}), second = own.detail(x, inside, first);
            for (int k = 0; k < area.band.repeats; ++k) {
                if (!test) of_reference.keep(reference.history, y, x, first.peaks, first.axes[0], k);
                of_tests.keep(own.history, y, x, second.peaks, second.axes[0], k);
            }
        }
    }

    // Filters the reference at one vector, and leaves what the other tests and the maskers need of it.
    INLINE Shared lead(const Source& source, int y, ptrdiff_t x, const Inside& inside) const {
        Shared ref = {source.detail(x, inside, Detail{}), {}, {}};
        ref.detail.peaks = of_reference.filter(source.history, y, x, ref.detail.peaks, Rows{}).peaks;
        ref.luminance = max(source.luminance(x * CHANNELS), area.plan.luminance_floor);
        EACH_OF(c, BOUNDED) EACH(i, CELL) ref.gains[c][i] = unmasked.gain(Unmasked::logarithm(ref.luminance[i]), c);
        if constexpr (!bounds_all)
            EACH_OF(c, CHROMATIC) {
                const Floats peak = Peaks<BOUNDED>::spread(ref.detail.peaks, c) * (1 / CONTRAST_UNIT);
                float* const to = maskers.input(y) + (c - 1) * PLAIN_ROW + x;
                EACH(i, CELL) store(to + 2 * i * PLAIN_ROW, unmasked.as_factor(ref.gains[c][i]) * peak);
            }
        if (shared) ref.each([&](Floats value, int place) INLINED { store(shared_at(x, place), value); });
        return ref;
    }

    // The first test leads: it also brings the reference to this row of cells.
    template <bool leads>
    NOINLINE void bound_energies(int y, int test) const {
        const Source reference(area, sides[0], y), own(area, sides[1 + test], y);
        const Plan& plan = area.plan;
        const Floats floor = all(plan.luminance_floor), twice_epsilon = all(2 * plan.epsilon / plan.mask_limit);
        const Range kept = area.is_kept(y) ? area.kept : Range{0, 0};
        Channels sums = {};
        for (ptrdiff_t x = columns.first; x < columns.end; x += LANES) {
            const Inside inside(area, y, x);
            Shared ref = leads ? lead(reference, y, x, inside) : Shared{};
            if (!leads) ref.each([&](Floats& to, int place) INLINED { to = load(shared_at(x, place)); });
            if (!bounds_all && !kept.contains(int(x))) continue;
            const Rows quotient = ref.luminance / max(own.luminance(x * CHANNELS), floor);
            const Detail detail = own.detail(x, inside, ref.detail);
            const FilteredDetail filtered = of_tests.filter(own.history, y, x, detail.peaks, detail.axes[0]);
            const Rows ratio = inside.abs(quotient), gap = inside.abs(quotient - 1.0f);
            EACH_OF(c, BOUNDED) {
                Rows u = Rows{} + Peaks<BOUNDED>::spread(filtered.peaks, c);
                if (has(ACHROMATIC, c)) u = u + inside.abs(c ? filtered.transient : filtered.sustained);
                const Rows difference = u * ratio + gap * Peaks<BOUNDED>::spread(ref.detail.peaks, c);
                EACH(i, CELL) {
                    const Floats share = unmasked.share(ref.gains[c][i], difference[i]);
                    sums[c] += share * (share + twice_epsilon);
                }
            }
        }
        if (kept.size()) area.store_energy<BOUNDED>(area.band.tests[test].upper, y, sums);
    }
};

}  // namespace
}  // namespace cvvdp
