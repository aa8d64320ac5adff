// One component of the field at one receiver, and the weights that give it from the reflection
// coefficient.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "common/buffer.hpp"
#include "forward/forward.hpp"
#include "forward/loop.hpp"
#include "transforms/hankel.hpp"

namespace aem {

struct Probe {
    int axis = 2;

    // A circle is level whatever its moment's tilt, as in ga-aem. That is quick, but cannot reach
    // the ground; there, and if there is no radius, the loop's wire is used, if there is one.
    double loop_radius = 0;
    std::shared_ptr<const Loop> loop{};

    Vector3 shift{};
    int height_index = -1;  // into a sounding's height offsets; -1 for none
    double separation = 0;  // if it is a coil pair, both of whose coils lie along `axis`

    bool placed_like(const Probe& other) const {
        return loop_radius == other.loop_radius && shift == other.shift &&
               height_index == other.height_index && separation == other.separation &&
               loop == other.loop;
    }

    double height_offset(const Sounding& sounding) const {
        return height_index < 0 || !sounding.height_offset ? 0.0
                                                           : sounding.height_offset[height_index];
    }

    Pose pose(const Platform& platform, double height_offset = 0) const;
    Pose rate(const Platform& platform, Element element) const;

    // Why the geometry cannot be modelled; empty if it can.
    std::string problem(const Sounding& sounding) const;

    // The offset plus the loop's size, over the sum of the heights.
    double relative_reach(const Sounding& sounding) const;
};

// Working storage for one thread. The weights are kept while the geometry stays the same, as it
// does along a Markov chain or a ground survey.
class ProbeWeights {
public:
    ProbeWeights(const simd::Kernels& kernels, std::vector<Probe> probes,
                 std::vector<Element> elements, bool is_approximate);

    // [integral][wavenumber]: each probe's field, and then each one's rate by each element.
    const double* compute(const Sounding& sounding, const Platform& platform,
                          double earth_wavenumber, double phase);
    const WavenumberGrid& grid() const { return grid_; }

private:
    // Probes in a row that are placed alike, and the dipoles that stand for their transmitter.
    struct Placement {
        int first, end;
        double height_offset = 0;
        bool is_wire = false;
        std::vector<WirePiece> pieces{};
    };
    struct Kept {
        std::array<int, 4> grid;
        Buffer weights;
    };

    bool has_moved(const Sounding& sounding) const;
    void place(const Sounding& sounding, const Platform& platform);
    int dipoles(const Placement& at) const;
    Pose dipole(const Placement& at, int index, const Platform& platform, Pose whole) const;
    void add_weights(const Placement& at, const Platform& platform, double* weights);

    std::vector<Probe> probes_;
    std::vector<Element> elements_;
    std::vector<Placement> placements_;
    Geometry geometry_{};
    Extent extent_;
    bool may_taper_ = true;
    WavenumberGrid grid_;
    HankelWeights hankel_;
    std::vector<Kept> kept_;
    std::size_t valid_ = 0;  // of those
};

}  // namespace aem
