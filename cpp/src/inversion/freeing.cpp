#include "inversion/freeing.hpp"

#include <algorithm>
#include <numeric>

#include "common/buffer.hpp"

namespace aem {

void precision_steps(const simd::Kernels& kernels, std::size_t count, int data, int size,
                     const double* jacobian, const double* prior, double* out) {
    // As a share of the trace. It keeps rounding from making A indefinite where data are precise.
    constexpr double kLeastPrior = 1e-12;
    const int stride = simd::padded(size);
    Buffer rows(data * stride), normal(size * stride), inverse_diagonal(stride), added(size);
    for (std::size_t n = 0; n < count; ++n, prior += size, out += size) {
        for (int i = 0; i < data; ++i, jacobian += size)
            std::copy_n(jacobian, size, &rows[i * stride]);
        kernels.gram(data, size, stride, rows.data(), normal.data());
        double trace = 0;
        for (int i = 0; i < size; ++i) trace += normal[i * stride + i];
        for (int i = 0; i < size; ++i)
            normal[i * stride + i] += added[i] = std::max(prior[i], kLeastPrior * trace);
        std::fill_n(out, size, 0.0);
        if (!kernels.cholesky(size, size, stride, normal.data(), inverse_diagonal.data())) continue;
        for (int i = 0; i < size; ++i) {
            const double* row = &normal[i * stride];
            const double sum = std::accumulate(row + i + 1, row + size, 1 / inverse_diagonal[i]);
            out[i] = sum * sum - added[i];
        }
    }
}

}  // namespace aem
