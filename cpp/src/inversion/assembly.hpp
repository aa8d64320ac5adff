// The data as they are fitted: scaled secondary fields, total fields, or the amplitude of two
// coils. Observed, layered and 3D fields all pass through here.
#pragma once

#include <cmath>
#include <utility>
#include <vector>

#include "common/error.hpp"

namespace aem {

// A datum for each window: one coil's field, or the amplitude of two coils' fields.
struct DataSeries {
    int coil = 0;
    int second_coil = -1;  // none
    bool total_field = false;
};

// One coil's part in one datum.
struct DataTerm {
    int datum;
    int place;  // 0 for the series' first coil, and 1 for its second
    int coil;
    int row;  // among the secondary fields
    bool total_field;
    double by_field;  // the datum's derivative by that field
    double by_scale;  // and by the coil's scale factor
};

class DataAssembly {
public:
    // The secondary fields are each coil's windows in turn; `windows` counts those of each.
    DataAssembly(std::vector<DataSeries> series, const std::vector<int>& windows)
        : series_(std::move(series)), first_row_{0} {
        for (const int count : windows) {
            if (count < 0) throw InputError("a coil has a negative number of windows");
            first_row_.push_back(first_row_.back() + count);
        }
        for (const DataSeries& one : series_) {
            if (one.coil < 0 || one.coil >= coils() || one.second_coil >= coils())
                throw InputError("no such coil");
            if (one.second_coil >= 0 && windows[one.second_coil] != windows[one.coil])
                throw InputError("an amplitude needs two coils with the same windows");
            data_ += windows[one.coil];
        }
    }

    int coils() const { return static_cast<int>(first_row_.size()) - 1; }
    int first_row(int coil) const { return first_row_[coil]; }
    int rows() const { return first_row_.back(); }
    int data() const { return data_; }

    // Writes one sounding's data from secondary[row], primary[coil] and scale[coil], and calls
    // `use` with every DataTerm.
    template <class Use>
    void run(const double* secondary, const double* primary, const double* scale, double* data,
             Use&& use) const {
        int datum = 0;
        for (const DataSeries& one : series_) {
            const int coil[2] = {one.coil, one.second_coil};
            const int parts = one.second_coil < 0 ? 1 : 2;
            for (int w = 0; w < first_row_[one.coil + 1] - first_row_[one.coil]; ++w, ++datum) {
                double field[2], scaled[2];
                for (int i = 0; i < parts; ++i) {
                    field[i] = secondary[first_row_[coil[i]] + w] +
                               (one.total_field ? primary[coil[i]] : 0.0);
                    scaled[i] = scale[coil[i]] * field[i];
                }
                data[datum] = parts == 1 ? scaled[0]
                                         : std::sqrt(scaled[0] * scaled[0] + scaled[1] * scaled[1]);
                for (int i = 0; i < parts; ++i) {
                    const double share = parts == 1        ? 1.0
                                         : data[datum] > 0 ? scaled[i] / data[datum]
                                                           : 0.0;
                    use(DataTerm{datum, i, coil[i], first_row_[coil[i]] + w, one.total_field,
                                 share * scale[coil[i]], share * field[i]});
                }
            }
        }
    }

private:
    std::vector<DataSeries> series_;
    std::vector<int> first_row_;
    int data_ = 0;
};

}  // namespace aem
