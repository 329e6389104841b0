"""The paper's random objects: V_p, the sphere, Z and Y."""

from lpjax.sampling._functions import (
    MaxIdSample,
    sample_maxid,
    sample_sphere,
    sample_survival,
    sample_vp,
    vp_weights,
)

__all__ = [
    "MaxIdSample",
    "sample_maxid",
    "sample_sphere",
    "sample_survival",
    "sample_vp",
    "vp_weights",
]
