// Plain C++ on pairs of doubles, which compilers turn into SSE2 or NEON.
#include "table.hpp"

namespace aem::simd {
namespace {

struct Pack {
    static constexpr int kWidth = 2;
    alignas(16) double v[2];

    Pack() = default;
    Pack(double first, double second) : v{first, second} {}
    explicit Pack(double value) : v{value, value} {}
    static Pack load(const double* from) { return {from[0], from[1]}; }
    static Pack ones_after(int lane) { return load(kStep + 7 - lane); }
    static Pack lane_sums(const Pack* p) { return {p[0].sum(), p[1].sum()}; }
    double sum() const { return v[0] + v[1]; }

    void store(double* to) const {
        to[0] = v[0];
        to[1] = v[1];
    }

    friend Pack operator+(Pack a, Pack b) { return {a.v[0] + b.v[0], a.v[1] + b.v[1]}; }
    friend Pack operator-(Pack a, Pack b) { return {a.v[0] - b.v[0], a.v[1] - b.v[1]}; }
    friend Pack operator*(Pack a, Pack b) { return {a.v[0] * b.v[0], a.v[1] * b.v[1]}; }
    friend Pack operator/(Pack a, Pack b) { return {a.v[0] / b.v[0], a.v[1] / b.v[1]}; }
    friend Pack root(Pack a) { return {sqrt(a.v[0]), sqrt(a.v[1])}; }
    friend Pack plus_product(Pack a, Pack b, Pack c) { return c + a * b; }
    friend Pack minus_product(Pack a, Pack b, Pack c) { return c - a * b; }
};

}  // namespace

const Kernels kPortable = make_kernels<Pack>("portable");

}  // namespace aem::simd
