"""Model texts that many tests use. Models with the same numbers of variables and groups compile once."""

HS = """
visual  =~ x1 + x2 + x3
textual =~ x4 + x5 + x6
speed   =~ x7 + x8 + x9
"""
HS_VARIABLES = [f"x{number}" for number in range(1, 10)]
HS_POPULATION = """
visual  =~ 1*x1 + 0.55*x2 + 0.73*x3
textual =~ 1*x4 + 1.11*x5 + 0.93*x6
speed   =~ 1*x7 + 1.18*x8 + 1.08*x9
visual ~~ 0.81*visual + 0.41*textual + 0.26*speed
textual ~~ 0.98*textual + 0.17*speed
speed ~~ 0.38*speed
x1 ~~ 0.55*x1; x2 ~~ 1.13*x2; x3 ~~ 0.84*x3; x4 ~~ 0.37*x4; x5 ~~ 0.45*x5
x6 ~~ 0.36*x6; x7 ~~ 0.80*x7; x8 ~~ 0.49*x8; x9 ~~ 0.57*x9
"""
