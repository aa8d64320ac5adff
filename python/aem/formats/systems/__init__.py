"""Files that describe a system: ga-aem's `.stm`, Aarhus `.gex`, and waveform tables."""
