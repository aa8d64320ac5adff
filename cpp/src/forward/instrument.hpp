// Coils whose data come from one set of frequencies: those of all the time-domain systems that are
// flown together, or one pair of a frequency-domain bird.
#pragma once

#include <map>
#include <mutex>
#include <tuple>
#include <vector>

#include "common/buffer.hpp"
#include "forward/probe.hpp"
#include "transforms/window_operator.hpp"

namespace aem {

class Instrument {
public:
    // A coil of the forward model, and where its data go.
    struct Outlet {
        Coil coil;
        int index, first_row;
        int height_index;  // into a sounding's height offsets; -1 for none
    };

    // Some rows of one coil.
    struct Channel {
        int coil, system, probe, first_row, windows;
        double primary_gain, secondary_gain;  // from tesla for 1 A m^2 to the system's units
        double bias = 0;
    };

    // From the spectrum to each channel's rows.
    struct Tier {
        std::vector<double> omega;
        std::vector<Buffer> matrices;    // [window][part]
        std::vector<Buffer> transposes;  // [part][padded(windows)]
    };

    // For time-domain systems; and for one pair of the outlets' system.
    Instrument(const std::vector<System>& systems, const std::vector<Outlet>& outlets);
    Instrument(const CoilPair& pair, int place, const std::vector<Outlet>& outlets);

    const std::vector<Probe>& probes() const { return probes_; }
    const std::vector<Channel>& channels() const { return channels_; }
    bool is_pair() const { return systems_.empty(); }

    // Which tier a sounding needs: whether its receiver is far, its sector in degrees, and whether
    // it is approximate. It is not, even if it may be, where either of the others needs more care.
    using Demand = std::tuple<bool, double, bool>;
    Demand demand(const Sounding& sounding, const Derivatives& wanted, bool may_approximate) const;

    // All but the first are folded on first use.
    const Tier& tier(const Demand& demand = {}) const;

private:
    int probe_for(const System& system, const Outlet& outlet);
    Tier make_tier(const WindowOperator& folded) const;

    std::vector<System> systems_;
    std::vector<Probe> probes_;  // coils that differ only in their waveform share one
    std::vector<Channel> channels_;
    Tier first_;
    mutable std::mutex mutex_;
    mutable std::map<Demand, Tier> others_;
};

}  // namespace aem
