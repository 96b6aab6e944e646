// Checks the dict that `engines/fused.py` makes of a Plan, and turns it into the Plan that the kernels use.
#pragma once

#include "approximations.hpp"
#include "checks.hpp"

namespace cvvdp {

// The reader owns the tables that its `plan` points to, so it must live as long as the plan is used.
class PlanReader {
public:
    Plan plan = {};

    explicit PlanReader(const nb::dict& entries) {
        const auto scalar = [&](const char* name) { return Entry<float>(entries, name, {1}).values[0]; };
        read_side(entries, "test_", plan.sides[0], resamplings[0]);
        read_side(entries, "ref_", plan.sides[1], resamplings[1]);
        read_display(entries);

        const Entry<float> filters(entries, "taps", {CHANNELS, -1});
        plan.filter_length = filters.columns;
        require(plan.filter_length <= 4096 && plan.filter_length % 2, "taps", "must be of odd length, and not absurd");
        for (auto row = filters.values.begin(); row != filters.values.end(); row += plan.filter_length)
            for (int k = 0; k < plan.filter_length; ++k)
                require(std::abs(row[k] - row[plan.filter_length - 1 - k]) < 1e-7, "taps", "is not symmetric");
        for (int k = 0; k < plan.filter_length; ++k)
            for (int c = 0; c < CHANNELS; ++c) taps.push_back(filters.values[c * plan.filter_length + k]);
        plan.taps = taps.data();
        const int64_t first_frame = Entry<int64_t>(entries, "first_frame", {1}).values[0];
        require(first_frame >= 0 && first_frame < int64_t(1) << 62, "first_frame", "is out of range");
        plan.first_position = first_frame + plan.filter_length - 1;

        const int64_t effort = Entry<int64_t>(entries, "effort", {1}).values[0];
        require(effort >= EXACT && effort <= ALL_CHANNELS, "effort", "is unknown");
        require(effort == EXACT || std::min(plan.height, plan.width) > BLUR_RADIUS, "effort", "needs a larger picture");
        plan.effort = Effort(effort);

        read_sensitivity(entries);
        Entry<float>(entries, "pyramid", {5}).into(plan.pyramid);
        Entry<float>(entries, "blur", {BLUR_RADIUS + 1}).into(plan.blur);
        Entry<float>(entries, "mask_q", {CHANNELS}).into(plan.mask_exponents);
        for (int c = 0; c < CHANNELS; ++c) plan.mask_q[c] = make_power_table(plan.mask_exponents[c], CONTRAST_UNIT);
        Entry<float>(entries, "mask_cross", {CHANNELS, CHANNELS}).into(plan.mask_cross);
        plan.luminance_floor = scalar("luminance_floor");
        plan.contrast_limit = scalar("contrast_limit");
        plan.knot_origin = scalar("knot_origin");
        plan.knot_density = scalar("knot_density");
        require(plan.luminance_floor > 1.001f * std::exp2(plan.knot_origin), "luminance_floor",
                "must be above the first knot");
        plan.epsilon = scalar("epsilon");
        plan.mask_gain = scalar("mask_gain");
        plan.mask_limit = scalar("mask_limit");
        plan.mask_exponent = scalar("mask_p");
        plan.mask_p = make_power_table(plan.mask_exponent, CONTRAST_UNIT, 1.0 / plan.mask_limit);
        plan.heat_norm = scalar("heat_norm");
        heat_weights = Entry<float>(entries, "band_heat_weights", {plan.bands + 1, CHANNELS}).values;
        heat_gains = Entry<float>(entries, "band_heat_gains", {plan.bands + 1}).values;
        plan.heat_weights = heat_weights.data();
        plan.heat_gains = heat_gains.data();
    }

    PlanReader(const PlanReader&) = delete;

private:
    static constexpr int LARGEST = 1 << 15;
    struct ResamplingStorage {
        std::vector<int32_t> index;
        std::vector<float> weight;
    } resamplings[2][2];
    std::vector<float> taps, heat_weights, heat_gains;
    std::vector<SensitivityTable> sensitivity;

    void read_side(const nb::dict& entries, const std::string& prefix, Decoding& side, ResamplingStorage* storage) {
        const auto layout = Entry<int64_t>(entries, prefix + "layout", {7}).values;
        for (int axis = 0; axis < 2; ++axis) {
            const int64_t size = layout[axis], step = layout[2 + axis], phase = layout[4 + axis];
            const bool in_range = size >= 1 && size <= LARGEST && step >= 1 && step <= 4 && phase >= 0;
            require(in_range && phase <= (step - size % step) % step, prefix + "layout", "is out of range");
        }
        side.height = int(layout[0]), side.step_y = int(layout[2]), side.phase_y = int(layout[4]);
        side.width = int(layout[1]), side.step_x = int(layout[3]), side.phase_x = int(layout[5]);
        side.resized = layout[6];
        const auto codes = Entry<float>(entries, prefix + "codes", {3, 3}).values;
        for (int i = 0; i < 3; ++i) side.low[i] = codes[i], side.high[i] = codes[3 + i], side.zero[i] = codes[6 + i];
        Entry<float>(entries, prefix + "to_rgb", {3, 3}).into(side.to_rgb);
        Entry<float>(entries, prefix + "ceiling", {1}).into(&side.ceiling);
        side.rows = read_resampling(entries, prefix + "row_", side.height, plan.height, storage[0]);
        side.columns = read_resampling(entries, prefix + "column_", side.width, plan.width, storage[1]);
        const bool same_size = side.height == plan.height && side.width == plan.width;
        require(side.resized || same_size, prefix + "layout", "needs resizing");
    }

    // `target` is the size after resizing. The first side sets it, and the second must agree. Each row of the table is
    // padded with its last entry, so that whole vectors can be read.
    static Resampling read_resampling(const nb::dict& entries, const std::string& prefix, int source, int& target,
                                      ResamplingStorage& storage) {
        const Entry<int64_t> index(entries, prefix + "index", {-1, target ? target : -1});
        const Entry<float> weight(entries, prefix + "weight", {index.rows, index.columns});
        target = index.columns;
        require(target <= LARGEST && index.rows <= LARGEST, prefix + "index", "is too large");
        for (int k = 0; k < index.rows; ++k)
            for (int i = 0; i < target + WIDEST; ++i) {
                const size_t at = size_t(k) * target + std::min(i, target - 1);
                require(index.values[at] >= 0 && index.values[at] < source, prefix, "index is out of range");
                storage.index.push_back(int32_t(index.values[at]));
                storage.weight.push_back(weight.values[at]);
            }
        return {index.rows, target + WIDEST, storage.index.data(), storage.weight.data()};
    }

    void read_display(const nb::dict& entries) {
        const int64_t transfer = Entry<int64_t>(entries, "transfer", {1}).values[0];
        require(transfer >= SRGB && transfer <= LINEAR, "transfer", "is unknown");
        plan.transfer = int(transfer);
        Entry<float>(entries, "curve", {8}).into(plan.curve);
        Entry<float>(entries, "span", {2}).into(plan.span);
        Entry<float>(entries, "to_dkl", {3, 3}).into(plan.to_dkl);
        Entry<float>(entries, "floor_dkl", {3}).into(plan.floor_dkl);
        if (plan.transfer != SRGB) {
            plan.curve_power = make_power_table(plan.curve[plan.transfer == PQ ? PQ_INVERSE_M1 : GAMMA_POWER] / 4.0);
            return;
        }
        // For sRGB, the slope of the straight part moves into `to_dkl`, so that this part is the signal itself. The
        // power is made 0 below the knee, and the limits on the light become limits on the signal.
        const double knee = plan.curve[SRGB_KNEE], slope = plan.curve[SRGB_SLOPE];
        const double offset = plan.curve[SRGB_OFFSET], exponent = plan.curve[SRGB_POWER];
        constexpr int octave = -4;
        plan.to_knee = float(std::exp2(octave) / (knee + offset));
        plan.curve_power = make_power_table(exponent, 1 / (plan.to_knee * (1 + offset)), 1 / slope, octave);
        for (float& weight : plan.to_dkl) weight *= plan.curve[SRGB_SLOPE];
        for (float& light : plan.span)
            light = float(light < knee * slope ? light / slope
                                               : std::min(std::pow(light, 1 / exponent) * (1 + offset) - offset, 1.0));
    }

    void read_sensitivity(const nb::dict& entries) {
        const Entry<float> table(entries, "log2_sensitivity", {-1, CHANNELS, KNOTS});
        plan.bands = table.rows - 1;
        require(plan.bands >= 1 && plan.bands < 16 && 2 << plan.bands <= std::min(plan.height, plan.width),
                "log2_sensitivity", "has too few or too many bands for this size");
        for (int band = 0; band <= plan.bands; ++band)
            sensitivity.push_back(make_sensitivity_table(table.values.data() + band * CHANNELS * KNOTS));
        Entry<float>(entries, "gain_lines", {CHANNELS, GAIN_LINES, 2}).into(plan.gain_lines);
        plan.sensitivity = sensitivity.data();
    }
};

}  // namespace cvvdp
