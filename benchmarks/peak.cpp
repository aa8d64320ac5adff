// Prints one core's peak rate of double-precision multiply-adds, in GFLOP/s.
// Compile with the flags of an instruction set and -DLANES=2, 4 or 8.
#include <algorithm>
#include <chrono>
#include <cstdio>

using Vector = double __attribute__((vector_size(8 * LANES)));

int main(int count, char**) {
    constexpr int kChains = 12;  // enough to cover the latency of two units
    constexpr long kRounds = 4'000'000;
    const Vector factor = Vector{} + 0.5 * count, term = Vector{} + 1.0 * count;
    double best = 0, kept = 0;
    for (int trial = 0; trial < 40; ++trial) {
        Vector sums[kChains];
        for (int i = 0; i < kChains; ++i) sums[i] = Vector{} + (kept + i);
        const auto start = std::chrono::steady_clock::now();
        for (long round = 0; round < kRounds; ++round)
            for (Vector& sum : sums) sum = sum * factor + term;
        const std::chrono::duration<double> time = std::chrono::steady_clock::now() - start;
        for (const Vector& sum : sums)
            for (int lane = 0; lane < LANES; ++lane) kept += sum[lane];
        best = std::max(best, 2e-9 * LANES * kChains * kRounds / time.count());
    }
    std::printf("%.2f\n", kept > 0 ? best : 0.0);
}
