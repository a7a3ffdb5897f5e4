"""The four designs, computed one person and one day at a time from the rules in docs/records.md."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
from scipy.optimize import minimize

DAY = timedelta(days=1)
NEVER = date(2999, 12, 31)


@dataclass(frozen=True)
class Dose:
    date: date
    end: date
    is_monitored: bool

    def bound(self, written):
        if isinstance(written, str):
            return self.end + int(written.partition("+")[2] or 0) * DAY
        return self.date + written * DAY

    def has(self, day, window):
        return self.bound(window[0]) <= day <= self.bound(window[1])


@dataclass
class Answer:
    observed: float
    doses: int
    person_days: int
    log_likelihood: object
    expected: float | None = None


class Look:
    """All that one look knows. `settings` has the keys of `[records]`, with dates as dates."""

    def __init__(self, tables, settings, last_day):
        self.settings, self.design = settings, settings["design"]
        self.cutoff = last_day - settings["lag_days"] * DAY
        more = {"sccs": settings.get("other_windows", []), "historical": []}
        self.windows = [settings["risk_window"], *more.get(self.design, [settings.get("control_window")])]
        self.forward = [each for each in self.windows if isinstance(each[0], str) or each[0] >= 0]
        self.opening = min(each[0] for each in self.forward if not isinstance(each[0], str)) * DAY
        self.uses_age = self.design != "scri" and ("age_cuts" in settings or "age_cuts_days" in settings)
        self.sex, self.birth, self.rows = defaultdict(dict), {}, defaultdict(list)
        for person, start, end, birth, sex in tables["people"].rows():
            if (birth or not self.uses_age) and start <= (end or NEVER):
                self.birth[person] = birth
                self.rows[person].append((start, end or NEVER))
                for number in range((min(end or NEVER, date(2022, 1, 1)) - start).days + 1):
                    self.sex[person][start + number * DAY] = sex
        self.days = {person: self._counted_days(person) for person in self.birth}
        self.events = defaultdict(set)
        for person, outcome, day, recorded in tables["events"].rows():
            if day in self.sex[person] and day <= self.cutoff and (recorded or day) <= last_day:
                self.events[person, outcome].add(day)
        self.exposures = tables["exposures"].rows()

    def _counted_days(self, person):
        days, observed_for = [], 0
        for day in sorted(self.sex[person]):
            observed_for = observed_for + 1 if day - DAY in self.sex[person] else 0
            if observed_for >= self.settings["run_in_days"] and day <= self.cutoff:
                days.append(day)
        return days

    def band(self, person, day):
        if not self.uses_age:
            return 0
        birth = self.birth[person]
        if "age_cuts_days" in self.settings:
            return sum((day - birth).days >= cut for cut in self.settings["age_cuts_days"])
        birthday = (
            (2, 28) if (birth.month, birth.day) == (2, 29) and day.year % 4 else (birth.month, birth.day)
        )
        age = day.year - birth.year - ((day.month, day.day) < birthday)
        return sum(age >= cut for cut in self.settings["age_cuts"])

    def stratum(self, person, day):
        return self.band(person, day), self.sex[person][day] if "sex" in self.settings.get(
            "strata", ()
        ) else ""

    def is_in_washout(self, person, outcome, day):
        longest = self.settings.get("washout_days", 10**6)
        return any(0 < (day - earlier).days <= longest for earlier in self.events[person, outcome])

    def has_event(self, person, outcome, day):
        return day in self.events[person, outcome] and not self.is_in_washout(person, outcome, day)

    def doses(self, person, exposure):
        uses_end = any(isinstance(bound, str) for window in self.windows for bound in window)
        own = [
            (day, (end or NEVER) if uses_end else day, dose)
            for who, what, day, end, dose in self.exposures
            if (who, what) == (person, exposure) and day <= self.cutoff
        ]
        own = [row for row in own if row[1] >= row[0]]
        return [
            Dose(
                day,
                max(end for given, end, _ in own if given <= day),
                day >= self.settings["start"]
                and any(dose in self.settings.get("doses", [dose]) for given, _, dose in own if given == day),
            )
            for day in sorted({row[0] for row in own})
        ]

    def spell(self, person, dose):
        """The first and last observed day of the spell that a dose falls in, or else of the next."""
        observed = self.sex[person]
        first = last = min((day for day in observed if day >= dose.date), default=None)
        while first and first - DAY in observed:
            first -= DAY
        while last and last + DAY in observed:
            last += DAY
        return first, last

    def labels(self, person, exposure):
        """For each day that counts and is in a window: its dose, and the window's place in `windows`."""
        doses, found = self.doses(person, exposure), {}
        ends = {dose: self.spell(person, dose)[1] for dose in doses}
        for day in self.days[person]:
            begun = [dose for dose in doses if dose.date + self.opening <= day]
            if begun and any(day <= begun[-1].bound(window[1]) for window in self.forward):
                dose, windows = begun[-1], self.forward if day <= ends[begun[-1]] else []
            else:
                dose = next((dose for dose in doses if dose not in begun), None)
                windows = [window for window in self.windows if dose and window not in self.forward]
            for window in (window for window in windows if dose.has(day, window)):
                found[day] = dose, self.windows.index(window)
        return found

    def given(self, person, exposure):
        for dose in self.doses(person, exposure):
            first, last = self.spell(person, dose)
            counts_from = first and first + self.settings["run_in_days"] * DAY
            if dose.is_monitored and last and dose.bound(self.windows[0][1]) >= counts_from:
                yield dose

    def answer(self, exposure, outcome):
        labels = {person: self.labels(person, exposure) for person in self.days}
        doses = [(person, dose) for person in self.days for dose in self.given(person, exposure)]
        if self.design == "sccs":
            return self._case_series(labels, outcome, len(doses))
        # For each set: its days and its events, in the risk window and in the comparison.
        sets = defaultdict(lambda: np.zeros((2, 2)))
        for person, days in self.days.items():
            for day in days:
                dose, kind = labels[person].get(day, (None, None))
                kind = kind if dose and dose.is_monitored else None
                if (
                    self.design == "historical"
                    and self.settings["history"][0] <= day <= self.settings["history"][1]
                ):
                    kind = 1
                if kind is None or (self.design != "scri" and self.is_in_washout(person, outcome, day)):
                    continue
                stratum = self.stratum(person, day)
                key = {"scri": (person, dose), "historical": stratum, "concurrent": (stratum, day)}[
                    self.design
                ]
                sets[key][:, kind] += 1, self.has_event(person, outcome, day)
        usable = {key: each for key, each in sets.items() if each[0].all()}
        if self.design == "scri":
            elapsed = [
                key for key in doses if all(key[1].bound(each[1]) <= self.cutoff for each in self.windows)
            ]
            usable = {key: usable[key] for key in elapsed if key in usable}
            doses = list(usable)
        (r, c), (n, m) = np.array([np.ones((2, 2)) * [[1], [0]], *usable.values()]).transpose(1, 2, 0)
        person_days = sum(each[0, 0] for each in (sets if self.design == "concurrent" else usable).values())

        def log_likelihood(beta):
            chance = r * np.exp(beta) / (r * np.exp(beta) + c)
            return (n * np.log(chance) + m * np.log1p(-chance)).sum()

        return Answer(n.sum(), len(doses), person_days, log_likelihood, (m * r / c).sum())

    def _case_series(self, labels, outcome, doses):
        months = {"month": 1, "quarter": 3, None: 12}[self.settings.get("season")]
        days, events, at_risk = Counter(), Counter(), 0
        for person, own in self.days.items():
            for day in own:
                dose, kind = labels[person].get(day, (None, -1))
                if dose is None or dose.is_monitored:
                    cell = (
                        person,
                        ("window", kind),
                        ("age", self.band(person, day)),
                        ("season", (day.month - 1) // months),
                    )
                    days[cell] += 1
                    events[cell] += self.has_event(person, outcome, day)
                    at_risk += kind == 0
        levels = sorted({level for cell in days for level in cell[1:]} - {("window", 0), ("window", -1)})
        design = np.array([[level in cell for level in levels] for cell in days], float)
        is_risk = np.array([("window", 0) in cell for cell in days])
        case = np.unique([cell[0] for cell in days], return_inverse=True)[1]
        t, n = (np.array([counts[cell] for cell in days], float) for counts in (days, events))
        total = np.bincount(case, n)

        def log_likelihood(beta):
            def loss(nuisance):
                logs = design @ nuisance + beta * is_risk
                mass = t * np.exp(logs)
                sums = np.bincount(case, mass)
                return total @ np.log(sums) - n @ logs, (mass * (total / sums)[case] - n) @ design

            options = {"ftol": 1e-15, "gtol": 1e-9}
            return -minimize(loss, np.zeros(len(levels)), jac=True, method="L-BFGS-B", options=options).fun

        return Answer(n[is_risk].sum(), doses, at_risk, log_likelihood)
