#include "volume/fields.hpp"

#include <algorithm>
#include <cmath>
#include <vector>

namespace aem {

void loop_potentials(std::size_t edges, const double* edge, int loops, int dipoles,
                     const double* places, const double* axis, double* out) {
    for (std::size_t e = 0; e < edges; ++e, edge += 7, out += loops) {
        const double mx = edge[0], my = edge[1], mz = edge[2];
        const double tx = edge[3], ty = edge[4], tz = edge[5], length = edge[6];
        std::fill_n(out, loops, 0.0);
        for (const double* at = places; at < places + 3 * dipoles * loops; at += 3 * loops)
            for (int n = 0; n < loops; ++n) {
                const double x = mx - at[n], y = my - at[loops + n], z = mz - at[2 * loops + n];
                const double cx = y * tz - z * ty, cy = z * tx - x * tz, cz = x * ty - y * tx;
                const double gap = cx * cx + cy * cy + cz * cz;
                const double along = std::abs(x * tx + y * ty + z * tz);
                const double near = along - length / 2, far = along + length / 2;
                const double inner = std::sqrt(gap + near * near);
                const double outer = std::sqrt(gap + far * far);
                // The integral of 1 / r^3, in whichever form does not cancel.
                const double sum = far * inner + std::abs(near) * outer,
                             square = 2 * along * length;
                const double above = near > 0 ? square : sum, below = near > 0 ? sum : gap;
                const double turning =
                    axis[n] * cx + axis[loops + n] * cy + axis[2 * loops + n] * cz;
                out[n] += 1e-7 * turning * above / (below * inner * outer * length * dipoles);
            }
    }
}

template <class T>
void column_products(std::size_t edges, int loops, const T* a, const T* b, double* out) {
    std::fill_n(out, loops, 0.0);
    for (std::size_t at = 0; at < edges * loops; at += loops)
        for (int n = 0; n < loops; ++n) out[n] += a[at + n] * b[at + n];
}

template <class T>
void lanczos_step(std::size_t edges, int loops, const T* last, const T* now, T* next,
                  double* diagonal, double* beside) {
    // Subtracts a multiple of one vector from `next`, and finds its product with another.
    const auto subtract = [&](const double* multiple, const T* vector, const T* other,
                              double* out) {
        const std::vector<T> factor(multiple, multiple + loops);
        std::fill_n(out, loops, 0.0);
        for (std::size_t at = 0; at < edges * loops; at += loops) {
            for (int n = 0; n < loops; ++n) next[at + n] -= factor[n] * vector[at + n];
            for (int n = 0; n < loops; ++n) out[n] += next[at + n] * other[at + n];
        }
    };
    subtract(beside, last, now, diagonal);
    subtract(diagonal, now, next, beside);
    std::vector<T> inverse(loops);
    for (int n = 0; n < loops; ++n) {
        beside[n] = std::sqrt(beside[n]);
        inverse[n] = static_cast<T>(beside[n] > 1e-30 ? 1 / beside[n] : 0);
    }
    for (std::size_t at = 0; at < edges * loops; at += loops)
        for (int n = 0; n < loops; ++n) next[at + n] *= inverse[n];
}

template void column_products(std::size_t, int, const float*, const float*, double*);
template void column_products(std::size_t, int, const double*, const double*, double*);
template void lanczos_step(std::size_t, int, const float*, const float*, float*, double*, double*);
template void lanczos_step(std::size_t, int, const double*, const double*, double*, double*,
                           double*);

}  // namespace aem
