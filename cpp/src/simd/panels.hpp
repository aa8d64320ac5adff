// Products of a sparse factor's panels with many right-hand sides. The contract is in kernels.hpp.
#pragma once

#include "kernels.hpp"

namespace aem::simd {

// Some columns of one row.
template <class P, class T>
struct Strip {
    static constexpr int kBytes = 8 * P::kWidth, kColumns = kBytes / sizeof(T);
#ifdef __GNUC__
    typedef T Vector __attribute__((vector_size(kBytes), aligned(sizeof(T)), may_alias));
    Vector v;
    void add_product(T factor, const Strip& other) { v += factor * other.v; }
#else
    T v[kColumns];
    void add_product(T factor, const Strip& other) {
        for (int n = 0; n < kColumns; ++n) v[n] += factor * other.v[n];
    }
#endif
};

// One panel, and `Count` strips from where `x` and `own` point.
template <class P, class T, bool Transpose, int Count>
void panel_strips(const T* panel, int length, const int* rows, long long width, T* x, T* own) {
    using S = Strip<P, T>;
    S held[kPanelRows][Count];
    for (int r = 0; r < kPanelRows; ++r)
        for (int s = 0; s < Count; ++s) held[r][s] = reinterpret_cast<S*>(x + rows[r] * width)[s];
    for (int k = 0; k < length; ++k, panel += kPanelRows, own += width) {
        S pivot[Count];
        for (int s = 0; s < Count; ++s) pivot[s] = reinterpret_cast<S*>(own)[s];
        for (int r = 0; r < kPanelRows; ++r)
            for (int s = 0; s < Count; ++s)
                Transpose ? pivot[s].add_product(panel[r], held[r][s])
                          : held[r][s].add_product(panel[r], pivot[s]);
        for (int s = 0; Transpose && s < Count; ++s) reinterpret_cast<S*>(own)[s] = pivot[s];
    }
    for (int r = 0; !Transpose && r < kPanelRows; ++r)
        for (int s = 0; s < Count; ++s) reinterpret_cast<S*>(x + rows[r] * width)[s] = held[r][s];
}

template <class P, class T, bool Transpose>
void panel_product(const Panels<T>& a, int width, T* x, T* own) {
    constexpr int kStrip = Strip<P, T>::kColumns;
    const T* panel = a.values;
    for (int first = 0; first < a.count; first += kPanelRows) {
        const int length = panel_length(first, a.columns, a.is_triangle);
        const int* rows = a.rows + first;
        int at = 0;
        if constexpr (P::kWidth == 8) {  // which has the registers for more
            for (; at + 3 * kStrip <= width; at += 3 * kStrip)
                panel_strips<P, T, Transpose, 3>(panel, length, rows, width, x + at, own + at);
            for (; at + 2 * kStrip <= width; at += 2 * kStrip)
                panel_strips<P, T, Transpose, 2>(panel, length, rows, width, x + at, own + at);
        }
        for (; at < width; at += kStrip)
            panel_strips<P, T, Transpose, 1>(panel, length, rows, width, x + at, own + at);
        panel += length * kPanelRows;
    }
}

template <class P, class T>
constexpr PanelKernels<T> kPanelKernels{panel_product<P, T, false>, panel_product<P, T, true>};

}  // namespace aem::simd
