"""lpjax against other samplers, in one interleaved run: python -m experiments.benchmark"""
