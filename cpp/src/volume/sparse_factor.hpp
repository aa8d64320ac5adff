// A multifrontal Cholesky factorisation (Duff and Reid 1983), made for many right-hand sides.
//
// Libraries solve for one right-hand side at a time, or nearly so, at a small part of a processor's
// speed. Here each value of the factor is read once, and acts on a whole row of them.
#pragma once

#include <memory>
#include <vector>

#include "simd/kernels.hpp"
#include "volume/dissection.hpp"

namespace aem {

// The dense work is done by the caller's BLAS and LAPACK, which should each use one thread.
struct Lapack {
    using Text = const char*;
    using Int = const int*;
    using In = const double*;
    void (*dgemm)(Text, Text, Int, Int, Int, In, In, Int, In, Int, In, double*, Int);
    void (*dsyrk)(Text, Text, Int, Int, In, In, Int, In, double*, Int);
    void (*dtrsm)(Text, Text, Text, Text, Int, Int, In, In, Int, double*, Int);
    void (*dpotrf)(Text, Int, double*, Int, int*);
    void (*dtrtri)(Text, Text, Int, double*, Int, int*);
};

// It is found in double precision, and kept as T. The threads change no digit.
template <class T>
class SparseFactor {
public:
    // Of A, the dissection's matrix plus `diagonal`. The dissection must outlive it.
    SparseFactor(const Dissection& dissection, const double* diagonal, const Lapack& lapack,
                 const simd::PanelKernels<T>& kernels, int threads);

    int size() const { return dissection_.size(); }

    // out = S A^-1 S in, for a diagonal S, where both are [row][width]. The parts of the mesh in
    // which S is zero cost nothing. Several threads may call it at once.
    void solve(const double* scale, int width, const T* in, T* out) const;

private:
    // With a front's columns of the factor as [L; B], these are L^-1 and -B.
    struct Block {
        std::vector<int> rows;
        std::vector<T> values;
        int count = 0, columns = 0;
        bool is_triangle = false;

        simd::Panels<T> panels() const {
            return {count, columns, is_triangle, rows.data(), values.data()};
        }
    };
    // The lower triangle of what a front leaves to its border, by columns.
    using Update = std::unique_ptr<double[]>;

    Update factorise(int index, const double* diagonal, int threads);
    void eliminate(int pivots, int border, double* columns, double* update, int threads) const;
    Block packed(std::vector<int> rows, int columns, const double* values, int stride,
                 bool is_triangle) const;

    const Dissection& dissection_;
    Lapack lapack_;
    simd::PanelKernels<T> kernels_;
    std::vector<double> balance_;            // by row of A, to give it a unit diagonal
    std::vector<Block> inverses_, borders_;  // by front
};

}  // namespace aem
