// Counts the reflection kernel's floating-point operations on one sounding, times it, and times
// the core's peak rate of multiply-adds in between. forward.py builds it for each instruction set.
#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstdio>
#include <vector>

#include "common/buffer.hpp"
#include "simd/table.hpp"

namespace {

using namespace aem::simd;
using Vector = double __attribute__((vector_size(8 * LANES)));

long operations = 0;

// Stands in for a vector and only counts. The kernel never branches on a vector's values.
struct Counter {
    static constexpr int kWidth = LANES;
    double lanes[LANES];

    Counter() = default;
    explicit Counter(double) {}
    static Counter costing(int each) {
        operations += each * LANES;
        return Counter(0);
    }
    static Counter load(const double*) { return costing(0); }
    static Counter lane_sums(const Counter*) { return costing(LANES - 1); }
    void store(double*) const {}

    friend Counter operator+(Counter, Counter) { return costing(1); }
    friend Counter operator-(Counter, Counter) { return costing(1); }
    friend Counter operator*(Counter, Counter) { return costing(1); }
    friend Counter operator/(Counter, Counter) { return costing(1); }
    friend Counter root(Counter) { return costing(1); }
    friend Counter plus_product(Counter, Counter, Counter) { return costing(2); }
    friend Counter minus_product(Counter, Counter, Counter) { return costing(2); }
};

template <class Work>
double seconds(Work work) {
    const auto start = std::chrono::steady_clock::now();
    work();
    return std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
}

volatile double sink = 0.5;

double peak_rate() {
    constexpr int kChains = 12, kRounds = 200'000;  // enough chains to cover two units' latency
    const Vector factor = Vector{} + sink, term = Vector{} + 1.0;
    Vector sums[kChains];
    const double time = seconds([&] {
        Vector running[kChains];
        for (int i = 0; i < kChains; ++i) running[i] = Vector{} + (sink + i);
        for (int round = 0; round < kRounds; ++round)
            for (Vector& sum : running) sum = sum * factor + term;
        std::copy_n(running, kChains, sums);
    });
    double total = 0;
    for (const Vector& sum : sums)
        for (int lane = 0; lane < LANES; ++lane) total += sum[lane];
    sink = total / (4.0 * kChains * LANES);
    return 2.0 * LANES * kChains * kRounds / time;
}

std::vector<double> geometric(double first, double ratio, int count) {
    std::vector<double> values;
    for (int i = 0; i < count; ++i) values.push_back(first * std::pow(ratio, i));
    return values;
}

}  // namespace

int main() {
    // TEMPEST's X and Z over 30 layers of 0.01 S/m.
    const auto omega = geometric(157, 1.88, 17), wavenumber = geometric(6e-5, 1.377, 24);
    const auto conductivity = geometric(0.01, 1, 30), thickness = geometric(4, 1.1, 29);
    const std::vector<double> weights(2 * 24, 1.0);
    aem::Buffer values(2 * 34), rates(2 * 34 * 32), scratch(reflection_scratch(30, 2, 2));
    for (const int differentiated : {0, 2}) {
        const ReflectionTask task{17,
                                  omega.data(),
                                  24,
                                  wavenumber.data(),
                                  30,
                                  conductivity.data(),
                                  thickness.data(),
                                  2,
                                  weights.data(),
                                  values.data(),
                                  differentiated,
                                  rates.data(),
                                  nullptr,
                                  scratch.data()};
        operations = 0;
        reflect<Counter>(task);
        double time = 1, peak = 0;
        for (int trial = 0; trial < 500; ++trial) {
            peak = std::max(peak, peak_rate());
            time = std::min(time, seconds([&] {
                                      for (int i = 0; i < 20; ++i) KERNELS.reflect(task);
                                  }) / 20);
        }
        std::printf("%ld %g %g\n", operations, time, peak);
    }
}
