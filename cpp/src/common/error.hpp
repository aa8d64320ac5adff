#pragma once

#include <stdexcept>
#include <string>

namespace aem {

// Something that the caller gave is wrong. The message says what, and how to mend it.
class InputError : public std::invalid_argument {
public:
    using std::invalid_argument::invalid_argument;
};

// A number as it should read in a message.
std::string to_text(double value);

}  // namespace aem
