// Each layer of a sounding minus its neighbours' mean over the same elevations, and the transpose.
#pragma once

#include <cstdint>
#include <vector>

namespace aem {

// Layered columns, and the links by which some take a weighted sum of others. The columns are
// soundings and then groups. A group links to its members, and an own sounding to its neighbours,
// which may be groups. The arrays belong to the caller.
struct LinkedColumns {
    int layers;
    std::size_t columns, soundings;
    std::size_t first_own, own;  // among the soundings
    const double* edges;         // [column][layers + 1], elevations, falling
    const std::int64_t* starts;  // column i has the links from starts[i] to before starts[i + 1]
    const std::int32_t* source;
    const double* weight;
};

// H m = c m - N m, with c = N 1: Eq. 8 of Brodie and Ley-Cooper (2018). In N m, a layer gets the
// sum over its column's links of the weight times the source's mean over that layer's elevations.
// A source counts as zero above its top, and its last layer has no bottom.
//
// No matrix is stored. A source's integral from its top is linear in elevation within each layer,
// so a link needs only the layer in which each of its column's edges falls: its pattern.
class LateralDifference {
public:
    LateralDifference(const LinkedColumns& columns, int threads);

    const LinkedColumns& columns() const { return columns_; }
    const std::vector<double>& coverage() const { return coverage_; }  // c, [own][layer]

    // `model` is [sounding][layer], and `rows` [own][layer]. These share working storage, so call
    // one at a time. The threads change no digit.
    void apply(const double* model, double* rows);
    void transpose(const double* rows, double* model);

private:
    // The integral is level - elevation x slope.
    struct Line {
        double level, slope;
    };
    struct ReverseLink {
        std::uint32_t column, pattern;
        double weight;
    };
    struct Work {
        std::vector<Line> sums;
        std::vector<double> values;
    };

    void find_patterns();
    void reverse_links();
    template <class Step>
    void for_columns(std::size_t first, std::size_t end, Step step);

    // The two halves of N for one column, and their transposes.
    void integrate(std::size_t column, const double* values);
    void average(std::size_t column, Work& work) const;
    void average_back(std::size_t column, const double* values, double sign);
    void integrate_back(std::size_t column, Work& work) const;

    LinkedColumns columns_;
    std::size_t edges_;  // of a column
    int threads_;

    // [pattern][edge]: 0 above the source, else its layer + 1. Many links have the same pattern.
    std::vector<std::uint16_t> patterns_;
    std::vector<std::uint32_t> pattern_;  // of each link

    std::vector<std::int64_t> reverse_starts_;  // by source
    std::vector<ReverseLink> reverse_;

    std::vector<double> coverage_;
    std::vector<Line> lines_;  // [column][edge]
};

}  // namespace aem
