#pragma once

#include <doctest/doctest.h>

#include <algorithm>
#include <cmath>
#include <random>
#include <vector>

using Values = std::vector<double>;

constexpr double kPi = 3.14159265358979323846;

inline Values uniform(std::size_t count, double low, double high, unsigned seed) {
    std::mt19937 random(seed);
    Values values(count);
    for (double& value : values) value = low + (high - low) * (random() / 4294967296.0);
    return values;
}

// The greatest difference over the greatest expected value; infinite if any is NaN.
inline double relative_error(const Values& found, const Values& expected) {
    REQUIRE(found.size() == expected.size());
    double error = 0, size = 0;
    for (std::size_t i = 0; i < found.size(); ++i) {
        const double gap = std::abs(found[i] - expected[i]);
        error = std::isnan(gap) ? INFINITY : std::max(error, gap);
        size = std::max(size, std::abs(expected[i]));
    }
    return error / size;
}
