#include "helpers.hpp"
#include "inversion/blocks.hpp"
#include "inversion/least_squares.hpp"

using namespace aem;

namespace {

constexpr int kData = 19, kSize = 11;
constexpr double kLambda = 0.7;

struct Problem {
    Values jacobian = uniform(kData * kSize, -1, 1, 1), residual = uniform(kData, -3, 3, 2),
           weight = uniform(kData, 0.5, 2, 3), gradient = uniform(kSize, -1, 1, 4),
           identity = Values(kSize * kSize);

    Problem() {
        for (int i = 0; i < kSize; ++i) identity[i * kSize + i] = 1;
    }

    // Element i of J' w^2 (J s - r), with the residual taken so many times.
    double pull(const double* step, int i, double times) const {
        double total = 0;
        for (int row = 0; row < kData; ++row) {
            double gap = -times * residual[row];
            for (int j = 0; j < kSize; ++j) gap += jacobian[row * kSize + j] * step[j];
            total += jacobian[row * kSize + i] * weight[row] * weight[row] * gap;
        }
        return total;
    }
};

}  // namespace

TEST_CASE("a step is stationary in what its bounds leave free, by either factorisation") {
    const Problem p;
    for (const std::string& name : instruction_sets())
        for (const bool by_svd : {false, true})
            for (const double bound : {1e3, 0.4}) {
                const Values lower(kSize, -bound), upper(kSize, bound);
                Values step(kSize);
                LeastSquares(kData, kSize, by_svd, kernels(name))
                    .step({p.jacobian.data(), p.residual.data(), p.weight.data(), p.identity.data(),
                           p.gradient.data(), lower.data(), upper.data(), 1, kLambda, kLambda,
                           kLambda, 0, kSize, 0},
                          step.data());
                int held = 0;
                for (int i = 0; i < kSize; ++i) {
                    const double slope =
                        p.pull(step.data(), i, 1) + kLambda * (step[i] + p.gradient[i]);
                    const bool is_held = std::abs(step[i]) == bound;
                    held += is_held;
                    CHECK(std::abs(step[i]) <= bound);
                    CHECK((is_held || std::abs(slope) < 1e-8));
                }
                CHECK((held > 0) == (bound < 1));
            }
}

TEST_CASE("the covariance inverts the normal matrix") {
    const Problem p;
    for (const std::string& name : instruction_sets()) {
        Values covariance(kSize * kSize), product;
        LeastSquares(kData, kSize, false, kernels(name))
            .covariance(p.jacobian.data(), p.weight.data(), p.identity.data(), covariance.data());
        for (int i = 0; i < kSize; ++i)
            for (int j = 0; j < kSize; ++j)
                product.push_back(p.pull(&covariance[i * kSize], j, 0) + covariance[i * kSize + j]);
        CHECK(relative_error(product, p.identity) < 1e-10);
    }
}

TEST_CASE("a block's roots multiply by it, and by the inverse of its sum with the others") {
    for (const std::string& name : instruction_sets())
        for (const int size : {1, 3, 8, 11}) {
            const Values row = uniform(size, -1, 1, 1), x = uniform(size, -1, 1, 2);
            Values singular(size * size), identity(size * size), product(size), extra(size, 0.2);
            for (int i = 0; i < size; ++i)
                for (int j = 0; j < size; ++j) {
                    singular[i * size + j] = row[i] * row[j];
                    identity[i * size + j] = i == j;
                    product[i] += row[i] * row[j] * x[j];
                }
            Blocks blocks(kernels(name), size);
            std::vector<float> root(Blocks::root_size(size)), inverse(root.size());
            Values found(size), diagonal(size);
            blocks.root(singular.data(), root.data());
            blocks.square_times(root.data(), x.data(), found.data());
            CHECK(relative_error(found, product) < 1e-6);

            bool free[kSize];
            std::fill_n(free, kSize, true);
            blocks.inverse_root(root.data(), identity.data(), kLambda, extra.data(), free,
                                inverse.data(), diagonal.data());
            for (int i = 0; i < size; ++i) product[i] += (kLambda + extra[i]) * x[i];
            blocks.square_times(inverse.data(), product.data(), found.data());
            CHECK(relative_error(found, x) < 1e-5);
        }
}
