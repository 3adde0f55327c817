* jaxipm: rows have no names
* jaxipm: columns have no names
NAME          LP
OBJSENSE
    MAX
ROWS
 N  OBJ
 G  R0
 L  R1
 E  R2
 L  R3
 L  R4
COLUMNS
    C0        OBJ       1.5
    C0        R0        1.0
    C0        R2        5.0
    C0        R4        9.0
    C1        OBJ       0.0
    C2        OBJ       -0.1
    C2        R0        2.0
    C2        R1        0.3333333333333333
    C3        OBJ       1e-300
    C3        R1        4.0
    C3        R3        7.0
    C4        OBJ       2.0
    C4        R2        6.0
    C4        R3        8.0
    C4        R4        1.0
RHS
    RHS       OBJ       -7.25
    RHS       R0        0.1
    RHS       R1        4.0
    RHS       R2        2.0
    RHS       R3        1e30
    RHS       R4        1.0
RANGES
    RNG       R0        0.19999999999999998
    RNG       R4        8.0
BOUNDS
 FR BND       C1
 MI BND       C2
 UP BND       C2        5.0
 FX BND       C3        3.0
 LO BND       C4        0.0
 UP BND       C4        -1.0
ENDATA
