"""Lateral parameter correlation (Christensen 2016).

`steps` holds the two inversions, `tiles` the correlation between them, and `models` what is
correlated. `in_memory` joins them for `aem.invert` and `aem.correlate`.
"""
