"""A crowd leaves a room with pillars through two doors.

Sixty people stand nearer to the narrow door on the left than to the wide one on the right. Each
takes the way that is quickest for them, at the speed that Weidmann's law allows in their crowd. Who
goes to the far door, and how much longer does it take without that one? Watch crowd.gif.
"""

from options import parse, present

import femfg

options = parse(__doc__)

# In metres and seconds.
room = femfg.Space(
    polygon="""POLYGON ((0 0, 10 0, 10 6, 0 6, 0 0),
        (2 1.4, 2.8 1.4, 2.8 2.2, 2 2.2, 2 1.4), (2 3.8, 2.8 3.8, 2.8 4.6, 2 4.6, 2 3.8),
        (6.8 2.6, 7.6 2.6, 7.6 3.4, 6.8 3.4, 6.8 2.6))""",
    cell_size=0.6 if options.quick else 0.3,
)
narrow = femfg.Boundary(kind="exit", where="x < 0.01 and abs(y - 3) < 0.4")
wide = femfg.Boundary(kind="exit", where="x > 9.99 and abs(y - 3) < 1")

for name, doors, horizon in (("two_doors", [narrow, wide], 30), ("one_door", [narrow], 75)):
    game = femfg.Game(
        speed="1.34*(1 - exp(-1.913*(1/m - 1/5.4)))",
        initial_density="exp(-((x - 4.2)^2 + (y - 3)^2)/8)",
        mass=60,
        boundary=doors,
        lines={"middle": "LINESTRING (5.5 0, 5.5 6)"},
    )
    time = femfg.Time(horizon=horizon, steps=15 if options.quick else 60)
    solution = femfg.solve(game, room, time)
    present(solution, options.folder / f"evacuation_{name}", animation=not options.quick)
