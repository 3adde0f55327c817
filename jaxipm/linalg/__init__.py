"""Matrix products and the quasi-definite solve. Nothing here knows of an interior-point method.

Every array carries a trailing *lane* axis with one problem per lane, so a vector has shape
(size, lanes) and a scalar (lanes,). Data that all problems share has one lane and broadcasts.
"""
