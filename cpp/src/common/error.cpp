#include "common/error.hpp"

#include <locale>
#include <sstream>

namespace aem {

std::string to_text(double value) {
    std::ostringstream text;
    text.imbue(std::locale::classic());
    text.precision(7);
    text << value;
    return text.str();
}

}  // namespace aem
