"""The frames that a problem can be stated in, and formulas that follow them."""

import re
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Frame:
    """A point X of the plain frame lies at `length * (turn (X + stream S e_1) + shift)`, at the time `time * S`.

    A temperature TH reads `zero + degree * TH`, and a concentration C reads `trace * C`. `turn` may be a reflection.
    In SI units, `mass` is the fluid's density, and `heat` that times its specific heat.
    """

    turn: tuple = ()
    shift: tuple = ()
    length: float = 1.0
    time: float = 1.0
    degree: float = 1.0
    zero: float = 0.0
    trace: float = 1.0
    stream: float = 0.0
    mass: float = 1.0
    heat: float = 1.0

    def matrix(self, dim):
        return np.array(self.turn) if self.turn else np.eye(dim)

    def unit(self, length=0, time=0, degree=0, trace=0, mass=0, heat=0):
        """That of a quantity with these powers."""
        fluid = self.mass**mass * self.heat**heat
        return fluid * self.length**length * self.time**time * self.degree**degree * self.trace**trace

    def in_si_units(self):
        """The heat capacity makes radiation as strong in any frame. A degree is 30 K, so float32 has the digits."""
        return replace(self, degree=30.0, zero=300.0, mass=3 * self.time, heat=100 * self.time / self.length)

    def points(self, plain, time=0.0):
        """Where some points, (points, dim), lie at a plain time."""
        moved = np.array(plain, dtype=float)
        moved[:, 0] += self.stream * time
        return self.length * (moved @ self.matrix(moved.shape[1]).T + np.array(self.shift or 0.0))

    def mapping(self, dim):
        """The same for a mesh, as formulas."""
        shift = self.shift or [0.0] * dim
        rows = [" + ".join(f"{entry!r}*{axis}" for entry, axis in zip(row, "xyz")) for row in self.matrix(dim).tolist()]
        return [f"{self.length!r}*({row} + {offset!r})" for row, offset in zip(rows, shift)]

    def formula(self, plain, dim):
        """From a formula in X, Y, Z, S, TH and C to one in the variables of this frame."""
        shift = self.shift or [0.0] * dim
        offsets = [f"({axis}/{self.length!r} - {offset!r})" for axis, offset in zip("xyz", shift)]
        words = {"Z": "0.5", "S": f"t/{self.time!r}", "TH": f"(T - {self.zero!r})/{self.degree!r}"}
        words["C"] = f"dye/{self.trace!r}"
        for name, column in zip("XYZ", self.matrix(dim).T.tolist()):
            words[name] = " + ".join(f"{entry!r}*{offset}" for entry, offset in zip(column, offsets))
        if self.stream:
            words["X"] += f" - {self.stream!r}*{words['S']}"
        return re.sub(r"\b(X|Y|Z|S|TH|C)\b", lambda word: f"({words[word[0]]})", str(plain))


def drawn_frame(random, dim, single):
    """It is turned, shifted, perhaps mirrored, and in other units. Offsets are small in `single` precision."""
    turn = np.linalg.qr(random.normal(size=(dim, dim)))[0]
    turn[:, 0] *= random.choice([-1, 1])
    degree = float(random.choice([1e-3, 1, 50]))
    return Frame(
        turn=tuple(map(tuple, turn.tolist())),
        shift=tuple((random.uniform(-1, 1, dim) * (1 if single else 30)).tolist()),
        length=float(random.choice([1e-2, 1, 1e2] if single else [1e-5, 1e-2, 1, 1e4])),
        time=float(random.choice([1e-1, 1, 1e2] if single else [1e-4, 1, 1e6])),
        degree=degree,
        zero=degree * float(random.choice([0, 1] if single else [0, 20, 300])),
        trace=1e-9,
    )
