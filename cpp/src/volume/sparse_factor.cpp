#include "volume/sparse_factor.hpp"

#include <algorithm>
#include <cmath>
#include <future>
#include <numeric>

#include "common/buffer.hpp"
#include "common/error.hpp"
#include "common/parallel.hpp"

namespace aem {
namespace {

constexpr int kShare = 512;            // rows or columns of a front, for one thread at a time
constexpr int kMostThreads = 32;       // OpenBLAS has room for only so many callers
constexpr double kNegligible = 1e-18;  // less would make subnormal products, which are slow

InputError not_definite() {
    return InputError(
        "the 3D system cannot be factorised; the mesh's cells differ too much in size, or the "
        "conductivities in value");
}

// Where a later unknown stands in a front: among its pivots, and then its border.
int place_in(const Front& front, int unknown) {
    if (unknown < front.first + front.pivots) return unknown - front.first;
    const auto found = std::lower_bound(front.border.begin(), front.border.end(), unknown);
    if (found == front.border.end() || *found != unknown) throw not_definite();
    return front.pivots + static_cast<int>(found - front.border.begin());
}

// Adds those columns of a child's update that stand from `first` to before `end` in its parent to
// `to`, whose first row and column is `first`.
void extend(const double* update, const std::vector<int>& places, int first, int end, double* to,
            std::size_t stride) {
    const std::size_t count = places.size();
    for (std::size_t j = 0; j < count; ++j) {
        if (places[j] < first || places[j] >= end) continue;
        double* column = to + (places[j] - first) * stride;
        for (std::size_t i = j; i < count; ++i) column[places[i] - first] += update[j * count + i];
    }
}

}  // namespace

template <class T>
SparseFactor<T>::SparseFactor(const Dissection& dissection, const double* diagonal,
                              const Lapack& lapack, const simd::PanelKernels<T>& kernels,
                              int threads)
    : dissection_(dissection),
      lapack_(lapack),
      kernels_(kernels),
      balance_(diagonal, diagonal + dissection.size()),
      inverses_(dissection.fronts().size()),
      borders_(dissection.fronts().size()) {
    const auto& [starts, columns, values] = dissection.matrix();
    for (int row = 0; row < size(); ++row) {
        for (int at = starts[row]; at < starts[row + 1]; ++at)
            if (columns[at] == row) balance_[row] += values[at];
        if (!(balance_[row] > 0 && std::isfinite(balance_[row]))) throw not_definite();
        balance_[row] = 1 / std::sqrt(balance_[row]);
    }
    factorise(static_cast<int>(inverses_.size()) - 1, diagonal, std::min(threads, kMostThreads));
}

template <class T>
typename SparseFactor<T>::Update SparseFactor<T>::factorise(int index, const double* diagonal,
                                                            int threads) {
    const Front& front = dissection_.fronts()[index];
    Update updates[2];
    if (!front.children.empty()) {
        auto other = std::async(threads > 1 ? std::launch::async : std::launch::deferred, [&] {
            return factorise(front.children[1], diagonal, threads / 2);
        });
        updates[0] = factorise(front.children[0], diagonal, threads - threads / 2);
        updates[1] = other.get();
    }

    const int pivots = front.pivots, border = static_cast<int>(front.border.size());
    const std::size_t height = pivots + border;
    const SparseMatrix& matrix = dissection_.matrix();
    std::vector<double> columns(height * pivots);
    for (int j = 0; j < pivots; ++j) {
        const int row = dissection_.order()[front.first + j];
        columns[j * height + j] = diagonal[row] * balance_[row] * balance_[row];
        for (int at = matrix.starts[row]; at < matrix.starts[row + 1]; ++at) {
            const int other = matrix.columns[at], unknown = dissection_.position()[other];
            if (unknown >= front.first + j)
                columns[j * height + place_in(front, unknown)] +=
                    matrix.values[at] * balance_[row] * balance_[other];
        }
    }
    std::vector<int> places[2];
    for (std::size_t child = 0; child < front.children.size(); ++child) {
        for (const int unknown : dissection_.fronts()[front.children[child]].border)
            places[child].push_back(place_in(front, unknown));
        extend(updates[child].get(), places[child], 0, pivots, columns.data(), height);
    }

    Update update(new double[std::size_t(border) * border]);
    eliminate(pivots, border, columns.data(), update.get(), threads);
    for (int child = 0; child < 2; ++child)
        extend(updates[child].get(), places[child], pivots, pivots + border, update.get(), border);

    std::vector<int> own(pivots);
    std::iota(own.begin(), own.end(), front.first);
    inverses_[index] = packed(own, pivots, columns.data(), pivots + border, true);
    borders_[index] = packed(front.border, pivots, columns.data() + pivots, pivots + border, false);
    return update;
}

// From the front's columns [A; C], leaves [L^-1; -B], and sets the update to -B B'.
template <class T>
void SparseFactor<T>::eliminate(int pivots, int border, double* columns, double* update,
                                int threads) const {
    if (pivots == 0) {
        std::fill_n(update, std::size_t(border) * border, 0.0);
        return;
    }
    const int height = pivots + border;
    const double zero = 0, minus = -1;
    const auto by_shares = [&](auto work) {
        const auto share = [&](std::size_t index) {
            const int first = static_cast<int>(index) * kShare;
            work(first, std::min(kShare, border - first), columns + pivots + first);
        };
        parallel_for((border + kShare - 1) / kShare, threads, [&] { return share; }, 1);
    };
    int fault = 0;
    lapack_.dpotrf("L", &pivots, columns, &height, &fault);
    if (fault) throw not_definite();
    by_shares([&](int, int count, double* rows) {
        lapack_.dtrsm("R", "L", "T", "N", &count, &pivots, &minus, columns, &height, rows, &height);
    });
    by_shares([&](int first, int count, const double* rows) {
        double* corner = update + std::size_t(first) * border + first;
        lapack_.dsyrk("L", "N", &count, &pivots, &minus, rows, &height, &zero, corner, &border);
        if (const int below = border - first - count)
            lapack_.dgemm("N", "T", &below, &count, &pivots, &minus, rows + count, &height, rows,
                          &height, &zero, corner + count, &border);
    });
    lapack_.dtrtri("L", "N", &pivots, columns, &height, &fault);
}

template <class T>
typename SparseFactor<T>::Block SparseFactor<T>::packed(std::vector<int> rows, int columns,
                                                        const double* values, int stride,
                                                        bool is_triangle) const {
    constexpr int kRows = simd::kPanelRows;
    const int count = static_cast<int>(rows.size());
    std::size_t total = 0;
    for (int first = 0; first < count; first += kRows)
        total += kRows * simd::panel_length(first, columns, is_triangle);
    rows.resize((count + kRows - 1) / kRows * kRows, size());
    Block block{std::move(rows), std::vector<T>(total), count, columns, is_triangle};
    T* to = block.values.data();
    for (int first = 0; first < count; first += kRows)
        for (int j = 0; j < simd::panel_length(first, columns, is_triangle); ++j, to += kRows) {
            const double* from = values + std::size_t(j) * stride + first;
            for (int r = 0; r < std::min(kRows, count - first); ++r)
                to[r] = static_cast<T>(std::abs(from[r]) < kNegligible ? 0 : from[r]);
        }
    return block;
}

template <class T>
void SparseFactor<T>::solve(const double* scale, int width, const T* in, T* out) const {
    constexpr int kLine = 64 / sizeof(T);
    const int padded = (width + kLine - 1) / kLine * kLine;
    const std::size_t stride = padded;
    const std::vector<Front>& fronts = dissection_.fronts();
    const std::vector<int>& order = dissection_.order();

    std::vector<T, CacheAligned<T>> x((size() + 1) * stride), own;
    std::vector<int> wanted;
    std::vector<bool> is_wanted(fronts.size());
    for (std::size_t index = 0; index < fronts.size(); ++index) {
        const Front& front = fronts[index];
        for (int i = front.first; i < front.first + front.pivots; ++i) {
            const T factor = static_cast<T>(scale[order[i]] * balance_[order[i]]);
            const T* from = in + std::size_t(order[i]) * width;
            for (int c = 0; c < width; ++c) x[i * stride + c] = factor * from[c];
            if (factor != 0) is_wanted[index] = true;
        }
        for (const int child : front.children)
            if (is_wanted[child]) is_wanted[index] = true;
        if (is_wanted[index]) wanted.push_back(static_cast<int>(index));
    }

    for (const int index : wanted) {
        T* pivots = &x[fronts[index].first * stride];
        own.assign(pivots, pivots + fronts[index].pivots * stride);
        std::fill_n(pivots, own.size(), T{0});
        kernels_.spread(inverses_[index].panels(), padded, x.data(), own.data());
        kernels_.spread(borders_[index].panels(), padded, x.data(), pivots);
    }
    for (auto index = wanted.rbegin(); index != wanted.rend(); ++index) {
        T* pivots = &x[fronts[*index].first * stride];
        own.assign(fronts[*index].pivots * stride, T{0});
        kernels_.collect(borders_[*index].panels(), padded, x.data(), pivots);
        kernels_.collect(inverses_[*index].panels(), padded, x.data(), own.data());
        std::copy(own.begin(), own.end(), pivots);
    }

    for (int i = 0; i < size(); ++i) {
        const T factor = static_cast<T>(scale[order[i]] * balance_[order[i]]);
        T* to = out + std::size_t(order[i]) * width;
        for (int c = 0; c < width; ++c) to[c] = factor * x[i * stride + c];
    }
}

template class SparseFactor<float>;
template class SparseFactor<double>;

}  // namespace aem
