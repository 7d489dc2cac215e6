"""What real cameras and streets add to a plain simulation. Each trouble strikes a share of the cases."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from experiments.training import scenes


class Troubles(NamedTuple):
    rng: np.random.Generator
    odds: float

    @staticmethod
    def drawn(rng, is_rough):
        """Troubles come together: a picture from a phone has many, and one from a laboratory none."""
        return Troubles(rng, rng.choice([0.0, 0.5, 2.0], p=[0.4, 0.3, 0.3]) * is_rough)

    def _strikes(self, share):
        return self.rng.random() < share * self.odds

    def with_shoulder(self, response):
        """Highlights are squeezed instead of clipped, so they hold more light than they show."""
        if not self._strikes(0.35):
            return response
        knee, room = self.rng.uniform(0.3, 0.7), self.rng.uniform(1.0, 1.08)

        def squeezed(light):
            excess = np.maximum(light - knee, 0)
            return response(light - excess + excess / (1 + excess / (room - knee)))

        return squeezed

    def with_lights(self, light):
        """A street at dusk: many small lamps and glints, most of which do not clip once they are smeared."""
        if not self._strikes(0.2):
            return light
        rng, light = self.rng, light * self.rng.uniform(0.2, 0.8)
        places = np.argwhere(scenes.patches(rng, light.shape, rng.uniform(0.1, 0.8)) > 0.5)
        for top, left in places[rng.integers(len(places), size=int(np.exp(rng.uniform(2, 5))))]:
            height, width = np.ceil(rng.exponential(2, 2)).astype(int)
            light[top : top + height, left : left + width] += np.exp(rng.uniform(-1, 2.8))
        return light

    def with_rest(self, points):
        """The camera is nearly still for a part of the exposure, which leaves a bright spot in the trail."""
        if not self._strikes(0.2):
            return points
        count, rng = points.shape[1], self.rng
        rest = np.exp(-(((np.linspace(0, 1, count) - rng.choice([0, 1, rng.random()])) / 0.06) ** 2))
        time = np.cumsum(1 + rng.uniform(3, 15) * rest)
        moments = np.linspace(time[0], time[-1], count)
        points = np.array([np.interp(moments, time, each) for each in points])
        return points - points.mean(1, keepdims=True)

    def softness(self, length):
        """A long trail mostly comes from a sensor with more pixels than its lens can fill."""
        return self.rng.uniform(1, 1 + length / 30) if self._strikes(0.3) else 1.0

    def turn(self):
        """In radians, during a long shake."""
        return self.rng.choice([-1, 1]) * self.rng.uniform(0.004, 0.025) if self._strikes(0.3) else 0.0

    def denoised(self, stored):
        """Flat areas are wiped smooth, and edges stay crisp."""
        if not self._strikes(0.25):
            return stored
        smooth = ndimage.gaussian_filter(stored, self.rng.uniform(0.8, 2))
        activity = ndimage.uniform_filter((stored - smooth) ** 2, 3)
        threshold = self.rng.uniform(1, 8) * np.median(activity) + 1e-12
        return smooth + (stored - smooth) * activity**2 / (activity**2 + threshold**2)
