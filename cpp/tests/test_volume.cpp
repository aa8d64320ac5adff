#include <Eigen/Dense>

#include "common/error.hpp"
#include "common/instruction_set.hpp"
#include "helpers.hpp"
#include "volume/sparse_factor.hpp"

using namespace aem;

namespace {

constexpr int kSide = 11, kSize = kSide * kSide * kSide;

using Text = Lapack::Text;
using Int = Lapack::Int;
using In = Lapack::In;

auto view(In values, Int rows, Int columns, Int stride) {
    return Eigen::Map<Eigen::MatrixXd, 0, Eigen::OuterStride<>>(const_cast<double*>(values), *rows,
                                                                *columns, *stride);
}

// Only the variants that the factorisation asks for.
const Lapack kLapack{
    [](Text, Text, Int m, Int n, Int k, In scale, In a, Int ia, In b, Int ib, In, double* c,
       Int ic) { view(c, m, n, ic) = *scale * view(a, m, k, ia) * view(b, n, k, ib).transpose(); },
    [](Text, Text, Int n, Int k, In scale, In a, Int ia, In, double* c, Int ic) {
        view(c, n, n, ic) = *scale * view(a, n, k, ia) * view(a, n, k, ia).transpose();
    },
    [](Text, Text, Text, Text, Int m, Int n, In scale, In a, Int ia, double* b, Int ib) {
        const Eigen::MatrixXd lower = view(a, n, n, ia).triangularView<Eigen::Lower>();
        view(b, m, n, ib) = *scale * view(b, m, n, ib) * lower.inverse().transpose();
    },
    [](Text, Int n, double* a, Int ia, int* fault) {
        const Eigen::LLT<Eigen::MatrixXd> factor(view(a, n, n, ia));
        view(a, n, n, ia) = factor.matrixL();
        *fault = factor.info() != Eigen::Success;
    },
    [](Text, Text, Int n, double* a, Int ia, int*) {
        const Eigen::MatrixXd lower = view(a, n, n, ia).triangularView<Eigen::Lower>();
        view(a, n, n, ia) = lower.inverse();
    }};

// The Laplacian on a cube of nodes.
Dissection cube() {
    SparseMatrix matrix{{0}, {}, {}};
    std::vector<int> places(3 * kSize);
    for (int row = 0; row < kSize; ++row) {
        const auto add = [&](int column, double value) {
            matrix.columns.push_back(column);
            matrix.values.push_back(value);
        };
        add(row, 6);
        for (int axis = 0, step = 1; axis < 3; ++axis, step *= kSide) {
            const int place = places[axis * kSize + row] = row / step % kSide;
            if (place > 0) add(row - step, -1);
            if (place < kSide - 1) add(row + step, -1);
        }
        matrix.starts.push_back(static_cast<int>(matrix.columns.size()));
    }
    return {std::move(matrix), std::move(places)};
}

template <class T>
double worst_residual(const simd::PanelKernels<T>& panels, int width) {
    const Dissection dissection = cube();
    const Values diagonal = uniform(kSize, 0, 1, 1), ones(kSize, 1.0);
    const Values random = uniform(kSize * width, -1, 1, 2);
    const std::vector<T> sides(random.begin(), random.end());
    std::vector<T> found(sides.size());
    SparseFactor<T>(dissection, diagonal.data(), kLapack, panels, 2)
        .solve(ones.data(), width, sides.data(), found.data());

    const SparseMatrix& matrix = dissection.matrix();
    double worst = 0;
    for (int row = 0; row < kSize; ++row)
        for (int side = 0; side < width; ++side) {
            double sum = diagonal[row] * found[row * width + side];
            for (int at = matrix.starts[row]; at < matrix.starts[row + 1]; ++at)
                sum += matrix.values[at] * found[matrix.columns[at] * width + side];
            if (const double error = std::abs(sum - sides[row * width + side]); !(error <= worst))
                worst = error;
        }
    return worst;
}

}  // namespace

TEST_CASE("the sparse factor solves for any number of sides on every instruction set") {
    for (const std::string& name : instruction_sets())
        for (const int width : {1, 7, 33, 70}) {
            CHECK(worst_residual(kernels(name).single_panels, width) < 1e-5);
            CHECK(worst_residual(kernels(name).double_panels, width) < 1e-13);
        }
}

TEST_CASE("a matrix that is not positive definite is refused") {
    const Dissection dissection = cube();
    const Values diagonal(kSize, -3.0);
    CHECK_THROWS_AS(SparseFactor<double>(dissection, diagonal.data(), kLapack,
                                         kernels("portable").double_panels, 2),
                    InputError);
}
