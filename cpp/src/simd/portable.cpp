// Pairs of doubles, which GCC and Clang compile to whatever vectors every such processor has.
#include "table.hpp"

namespace aem::simd {
namespace {

#ifdef __GNUC__
using Pair = double __attribute__((vector_size(16)));
#else
struct Pair {
    double lanes[2];

    double operator[](int lane) const { return lanes[lane]; }
    friend Pair operator+(Pair a, Pair b) { return {a[0] + b[0], a[1] + b[1]}; }
    friend Pair operator-(Pair a, Pair b) { return {a[0] - b[0], a[1] - b[1]}; }
    friend Pair operator*(Pair a, Pair b) { return {a[0] * b[0], a[1] * b[1]}; }
    friend Pair operator/(Pair a, Pair b) { return {a[0] / b[0], a[1] / b[1]}; }
};
#endif

struct Pack {
    static constexpr int kWidth = 2;
    Pair v;

    Pack() = default;
    Pack(Pair value) : v(value) {}
    explicit Pack(double value) : v{value, value} {}
    static Pack load(const double* from) { return Pair{from[0], from[1]}; }
    static Pack widened(const float* from) { return Pair{from[0], from[1]}; }
    static Pack ones_after(int lane) { return load(kStep + 7 - lane); }
    static Pack lane_sums(const Pack* p) { return Pair{p[0].sum(), p[1].sum()}; }
    double sum() const { return v[0] + v[1]; }

    void store(double* to) const {
        to[0] = v[0];
        to[1] = v[1];
    }

    friend Pack operator+(Pack a, Pack b) { return a.v + b.v; }
    friend Pack operator-(Pack a, Pack b) { return a.v - b.v; }
    friend Pack operator*(Pack a, Pack b) { return a.v * b.v; }
    friend Pack operator/(Pack a, Pack b) { return a.v / b.v; }
    friend Pack root(Pack a) { return Pair{sqrt(a.v[0]), sqrt(a.v[1])}; }
    friend Pack plus_product(Pack a, Pack b, Pack c) { return c.v + a.v * b.v; }
    friend Pack minus_product(Pack a, Pack b, Pack c) { return c.v - a.v * b.v; }
};

}  // namespace

const Kernels kPortable = make_kernels<Pack>("portable");

}  // namespace aem::simd
