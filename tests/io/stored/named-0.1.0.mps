* jaxipm: row R0 is "labour hours"
* jaxipm: row R2 is "twin"
* jaxipm: row R3 is ""
* jaxipm: row R4 is "ENDATA"
* jaxipm: column C1_ is "*say \"hi\"\n"
* jaxipm: column C3 is "\u540d \u524d"
NAME          LP
OBJSENSE
    MAX
ROWS
 N  OBJ_
 G  R0
 L  twin
 E  R2
 L  R3
 L  R4
COLUMNS
    café      OBJ_      1.5
    café      R0        1.0
    café      R2        5.0
    café      R4        9.0
    C1_       OBJ_      0.0
    C1        OBJ_      -0.1
    C1        R0        2.0
    C1        twin      0.3333333333333333
    C3        OBJ_      1e-300
    C3        twin      4.0
    C3        R3        7.0
    OBJ       OBJ_      2.0
    OBJ       R2        6.0
    OBJ       R3        8.0
    OBJ       R4        1.0
RHS
    RHS       OBJ_      -7.25
    RHS       R0        0.1
    RHS       twin      4.0
    RHS       R2        2.0
    RHS       R3        1e30
    RHS       R4        1.0
RANGES
    RNG       R0        0.19999999999999998
    RNG       R4        8.0
BOUNDS
 FR BND       C1_
 MI BND       C1
 UP BND       C1        5.0
 FX BND       C3        3.0
 LO BND       OBJ       0.0
 UP BND       OBJ       -1.0
ENDATA
