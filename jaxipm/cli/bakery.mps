* One morning in a bakery: how many trays of each product earn the most?
* Flour and butter are in kilograms, the oven and the bakers in hours.
NAME          BAKERY
OBJSENSE
    MAX
ROWS
 N  profit
 L  flour
 L  butter
 L  oven
 L  bakers
 G  orders
COLUMNS
    bread     profit    18             flour     6
    bread     oven      0.75           bakers    0.25
    bread     orders    1
    rolls     profit    14             flour     3
    rolls     butter    0.25           oven      0.25
    rolls     bakers    0.5            orders    1
    pastries  profit    32             flour     2
    pastries  butter    1.5            oven      0.5
    pastries  bakers    1
    cakes     profit    36             flour     1.5
    cakes     butter    1              oven      1
    cakes     bakers    1.5
RHS
    limits    flour     150            butter    18
    limits    oven      24             bakers    22
    limits    orders    20
BOUNDS
 LO shelf     cakes     2
 UP shelf     rolls     12
ENDATA
