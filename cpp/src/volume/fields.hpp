// Fields on a mesh's edges, for a block of loops side by side: [edge][loop].
#pragma once

#include <cstddef>

namespace aem {

// The vector potential of loops of 1 A m^2, averaged along each edge so that the flux through each
// face is exact. An edge is its middle, its unit tangent and its length, [edge][7]. Each loop is
// some `dipoles` that share its moment, at [dipole][3][loop], with an `axis` [3][loop].
void loop_potentials(std::size_t edges, const double* edge, int loops, int dipoles,
                     const double* places, const double* axis, double* out);

// out[loop], summed in double precision.
template <class T>
void column_products(std::size_t edges, int loops, const T* a, const T* b, double* out);

// A step of Lanczos's recurrence. `next` comes as the operator times `now`, and leaves as the next
// unit vector. `beside` comes as the last step's, and leaves as this one's, with `diagonal`.
template <class T>
void lanczos_step(std::size_t edges, int loops, const T* last, const T* now, T* next,
                  double* diagonal, double* beside);

}  // namespace aem
