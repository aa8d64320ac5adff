// Random numbers that are the same with every compiler, which the standard's distributions are not.
#pragma once

#include <cstdint>

namespace aem::sampling {

// SplitMix64 (Steele, Lea and Flood 2014).
class Random {
public:
    explicit Random(std::uint64_t seed) : state_(seed) {}

    std::uint64_t bits() {
        std::uint64_t z = state_ += 0x9e3779b97f4a7c15;
        z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9;
        z = (z ^ (z >> 27)) * 0x94d049bb133111eb;
        return z ^ (z >> 31);
    }

    // Strictly between 0 and 1.
    double uniform() { return (static_cast<double>(bits() >> 12) + 0.5) * 0x1p-52; }

    // From 0 to count - 1.
    int below(int count) { return static_cast<int>(((bits() >> 32) * count) >> 32); }

    bool coin() { return bits() >> 63; }

    // `widest`, halved from 0 to `octaves` - 1 times. No step size then needs tuning.
    double scale(double widest, int octaves) { return widest / (1 << below(octaves)); }

    // A step that is as likely as its opposite.
    double step(double widest, int octaves) {
        const double width = scale(widest, octaves);
        return width * (2 * uniform() - 1);
    }

private:
    std::uint64_t state_;
};

}  // namespace aem::sampling
