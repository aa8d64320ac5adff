// The largest problems that the core accepts. They lie well above what surveys need, and exist so
// that a mistyped number is refused at once rather than filling the memory.
#pragma once

namespace aem {

constexpr int kMaxLayers = 1000;
constexpr int kMaxWindows = 1000;
constexpr int kMaxWaveformSamples = 1 << 22;  // in one period; also bounds the waveform's points
constexpr int kMaxVertices = 256;             // of a loop
constexpr int kMaxNesting = 32;               // of blocks in a control or system file
constexpr int kMaxThreads = 4096;

constexpr double kMaxConductivity = 1e8;    // S/m, a little above copper
constexpr double kMaxChargeability = 0.99;  // nearer to 1, the ground may ring almost for ever
constexpr double kMaxLength = 1e6;          // m

constexpr double kLeastDistance = 0.1;  // m, from a dipole to the receiver's image in the ground

// The Hankel integrand decays over the summed heights of transmitter and receiver, and oscillates
// over the offset and the loop radius. Beyond this ratio, a circle is modelled as its wire.
constexpr double kMaxReach = 50.0;

}  // namespace aem
