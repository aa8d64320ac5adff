// Weighted sums of layered columns over equal elevations, and the transpose of that map.
#pragma once

#include <cstdint>
#include <variant>
#include <vector>

namespace aem {

// Layer k of target i gets the sum, over its links to sources j, of the link's weight times the
// mean of source j over that layer's elevations: the w v m of Brodie and Ley-Cooper (2018), Eq. 8.
// A source counts as zero above its top, and its last layer has no bottom.
//
// No matrix is stored. A source's integral from its top is linear in elevation within each layer,
// so a link needs only the layer in which each of the target's boundaries falls.
class Resampler {
public:
    // edges[targets][layers + 1] and tops[sources][layers] are elevations, falling. The links are
    // compressed rows: those of target i run from offsets[i] to before offsets[i + 1].
    Resampler(int layers, std::vector<double> edges, std::vector<double> tops,
              std::vector<std::int64_t> offsets, std::vector<std::int32_t> source,
              std::vector<double> weight, int threads);

    int layers() const { return layers_; }
    std::size_t targets() const { return offsets_.size() - 1; }
    std::size_t sources() const { return tops_.size() / layers_; }

    // These share working storage, so call one at a time. The threads change no digit.
    void apply(const double* by_source, double* by_target);
    void transpose(const double* by_target, double* by_source);

private:
    // The integral is level - elevation x slope.
    struct Line {
        double level, slope;
    };

    template <class Piece>
    void find_pieces(std::vector<Piece>& pieces) const;
    template <class Piece>
    void gather(const std::vector<Piece>& pieces, double* by_target) const;
    template <class Piece>
    void scatter(const std::vector<Piece>& pieces, double* by_source) const;

    int layers_, threads_;
    std::vector<double> edges_, tops_;
    std::vector<std::int64_t> offsets_;
    std::vector<std::int32_t> source_;
    std::vector<double> weight_;

    // [link][edge]: 0 above the source, else its layer + 1. They take most of the memory.
    std::variant<std::vector<std::uint8_t>, std::vector<std::uint16_t>> pieces_;

    // The links again, by source.
    struct Link {
        std::uint32_t index, target;
        double weight;
    };
    std::vector<std::int64_t> reverse_offsets_;
    std::vector<Link> reverse_;

    std::vector<Line> lines_;
};

}  // namespace aem
