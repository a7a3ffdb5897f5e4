"""The four designs, computed one person and one day at a time from the rules in the manual."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cache

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.stats import binom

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
    variance: float = 0.0
    risk_days: int | None = None
    left_out: tuple[int, int] | None = None
    is_planned: bool = False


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
        deaths = dict(tables["people"]["person_id", "death_date"].rows())
        self.first_event, self.first_recorded = tables["events"]["date", "recorded_date"].min().row(0)
        for person, start, end, birth, sex, death in tables["people"].rows():
            end = min(end or NEVER, death or NEVER)
            if (birth or not self.uses_age) and start <= (end or NEVER):
                self.birth[person] = birth
                self.rows[person].append((start, end or NEVER))
                for number in range((min(end or NEVER, date(2022, 1, 1)) - start).days + 1):
                    self.sex[person][start + number * DAY] = sex
        self.days = {person: self._counted_days(person) for person in self.birth}
        self.events, self.last_day, self.recorded = defaultdict(set), last_day, defaultdict(list)
        for person, outcome, day, recorded in tables["events"].rows():
            if day in self.sex[person] and day <= self.cutoff and (recorded or day) <= last_day:
                self.events[person, outcome].add(day)
                self.recorded[outcome, person, day].append(recorded)
        self.exposures = [
            row for row in tables["exposures"].rows() if row[2] <= (deaths.get(row[0]) or NEVER)
        ]
        for name in ("doses", "labels", "is_unexposed", "hazards", "complete"):
            setattr(self, name, cache(getattr(self, name)))

    def _counted_days(self, person):
        days, observed_for = [], 0
        for day in sorted(self.sex[person]):
            observed_for = observed_for + 1 if day - DAY in self.sex[person] else 0
            # The samples' events start well after their spells, which only the case series reaches back to.
            if observed_for >= self.settings["run_in_days"] and self.first_event <= day <= self.cutoff:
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

    def is_at_risk(self, person, exposure, dose, day):
        """Whether a day is in a dose's risk window, which the next dose's cuts short."""
        later = [each.date for each in self.doses(person, exposure) if each.date > dose.date]
        return dose.has(day, self.windows[0]) and all(day < each + self.opening for each in later)

    def is_unexposed(self, person, day, exposure=None, dose=None, kind=None):
        """Whether no other dose could explain an event on this day of a window, or of everyone's days."""
        own_days = {each.date for each in self.doses(person, exposure)}
        for name in "ab":
            doses = self.doses(person, name)
            for place, other in enumerate(doses):
                if (name, other) == (exposure, dose):
                    continue
                is_refill = place and other.date <= doses[place - 1].end + DAY
                if day == other.date and not (dose and dose.date == day) and not (kind == 0 and is_refill):
                    return False
                if self.is_at_risk(person, name, other, day) and not (kind == 0 and other.date in own_days):
                    return False
        return True

    def hazards(self, outcome):
        """For each delay that was seen: its events, and those that could have shown it and were no slower."""
        seen = [
            (max((min(recorded) - day).days, 0), (self.last_day - day).days)
            for (own, _, day), recorded in self.recorded.items()
            if own == outcome and all(recorded) and day >= self.first_recorded
        ]
        return {
            delay: (count, 0.5 + sum(each <= delay <= age for each, age in seen))
            for delay, count in Counter(delay for delay, _ in seen).items()
        }

    def complete(self, outcome, day):
        hazards, age = self.hazards(outcome), (self.last_day - day).days
        return np.prod([1 - count / of for delay, (count, of) in hazards.items() if delay > age])

    def variance(self, outcome, risk_days, other_days):
        """Of the log ratio of two lists of days, once they are weighted by their completeness."""

        def share_hit(days, delay):
            weights = np.array([self.complete(outcome, day) for day in days])
            return weights @ [(self.last_day - day).days < delay for day in days] / weights.sum()

        return sum(
            (share_hit(risk_days, delay) - share_hit(other_days, delay)) ** 2 * count / of / (of - count)
            for delay, (count, of) in self.hazards(outcome).items()
            if risk_days and other_days
        )

    def last_days_ratio(self, outcome):
        """The rate ratio of the last 30 days of ended spells, and whether it calls for planned windows."""
        found = []
        for person, days in self.days.items():
            for end in (day for day in days if day + DAY not in self.sex[person] and day < self.cutoff):
                row = min((start, last) for start, last in self.rows[person] if last == end)
                earlier = [last for start, last in self.rows[person] if (start, last) < row]
                first = max(row[0], self.first_event, *(last + DAY for last in earlier))
                own = [
                    d for d in days if first <= d <= end and self.band(person, d) == self.band(person, end)
                ]
                found += [
                    ((end - day).days < 30, 30 / len(own))
                    for day in own
                    if len(own) > 30 and self.has_event(person, outcome, day)
                ]
        is_last, share = np.array(found).reshape(-1, 2).T
        with np.errstate(all="ignore"):
            ratio = (is_last @ (1 - share)) / ((1 - is_last) @ share)
        if not found or binom.sf(is_last.sum() - 1, len(found), np.mean(2 * share / (1 + share))) >= 0.025:
            return ratio, False
        events = sum(self.has_event(who, outcome, day) for who, days in self.days.items() for day in days)
        return ratio, is_last.sum() * (1 - 1 / ratio) >= 0.05 * events

    def answer(self, exposure, outcome):
        doses = [(person, dose) for person in self.days for dose in self.given(person, exposure)]
        # Each day of a monitored dose's window, and of history, and whether it is kept.
        days = [
            (person, day, dose, kind, self.is_unexposed(person, day, exposure, dose, kind))
            for person in self.days
            for day, (dose, kind) in self.labels(person, exposure).items()
            if dose.is_monitored
        ]
        if self.design == "historical":
            first, last = self.settings["history"]
            days += [
                (person, day, None, 1, self.is_unexposed(person, day))
                for person, own in self.days.items()
                for day in own
                if first <= day <= last
            ]
        if self.design == "sccs":
            answer = self._case_series(exposure, outcome, len(doses))
        else:
            days = [row for row in days if self.design != "scri" or self._has_elapsed(row[2])]
            answer = self._of_sets(outcome, doses, [row[:4] for row in days if row[4]])
            answer.left_out = tuple(sum(row[3:] == (kind, False) for row in days) for kind in (0, 1))
        if self.design in ("scri", "sccs") and self.last_days_ratio(outcome)[1]:
            answer = self._in_planned_windows(exposure, outcome, answer)
        return answer

    def _has_elapsed(self, dose):
        return all(dose.bound(each[1]) <= self.cutoff for each in self.windows)

    def _of_sets(self, outcome, doses, days):
        # For each set: its days and its events, in the risk window and in the comparison.
        sets, own_days = defaultdict(lambda: np.zeros((2, 2))), defaultdict(lambda: ([], []))
        for person, day, dose, kind in days:
            stratum = self.stratum(person, day)
            key = {"scri": (person, dose), "historical": stratum, "concurrent": (stratum, day)}[self.design]
            if self.design == "scri" or not self.is_in_washout(person, outcome, day):
                sets[key][:, kind] += 1, self.has_event(person, outcome, day)
                own_days[key][kind].append(day)
        usable = {key: each for key, each in sets.items() if each[0].all()}
        if self.design == "scri":
            doses = [key for key in doses if key in usable]
            days = [row for row in days if (row[0], row[2]) in usable]
        person_days = sum(each[0, 0] for each in (sets if self.design == "concurrent" else usable).values())
        for key, each in usable.items():
            if self.design == "historical":
                each[0] = [sum(self.complete(outcome, day) for day in own) for own in own_days[key]]
            elif self.design == "scri":
                spans = (
                    [own[0] + n * DAY for n in range((own[-1] - own[0]).days + 1)] for own in own_days[key]
                )
                risk, control = (np.mean([self.complete(outcome, day) for day in span]) for span in spans)
                each[0, 0] *= np.exp(round(np.log(risk / control), 3))
        answer = self._binomial(usable.values(), len(doses), person_days)
        if self.design != "concurrent":
            answer.variance = self.variance(
                outcome, *([r[1] for r in days if r[3] == kind] for kind in (0, 1))
            )
            answer.risk_days = person_days
        return answer

    def _binomial(self, sets, doses, person_days):
        (r, c), (n, m) = np.array([np.ones((2, 2)) * [[1], [0]], *sets]).transpose(1, 2, 0)

        def log_likelihood(beta):
            chance = r * np.exp(beta) / (r * np.exp(beta) + c)
            return (n * np.log(chance) + m * np.log1p(-chance)).sum()

        expected = (m * r / c).sum()
        if self.design != "historical" and n.any() and m.any():
            peak = brentq(lambda beta: n.sum() - ((n + m) / (1 + c / r * np.exp(-beta))).sum(), -20, 20)
            expected = n.sum() / np.exp(peak)
        return Answer(n.sum(), doses, person_days, log_likelihood, expected)

    def _in_planned_windows(self, exposure, outcome, usual):
        risk, after = self.windows[:2] if self.design == "scri" else (self.windows[0], None)
        if after not in self.forward:
            ends = [each[1] for each in self.forward]
            by_end = [int(each.partition("+")[2] or 0) for each in ends if isinstance(each, str)]
            last = max(by_end or ends)
            after = [f"end+{last + 1}", f"end+{last + 28}"] if by_end else [last + 1, last + 28]
        totals, seen, all_days = np.zeros((2, 2)), ([], []), [0, 0]
        for person, days in self.days.items():
            doses = self.doses(person, exposure)
            for dose in (each for each in doses if each.is_monitored and self._has_elapsed(each)):
                stop = min(
                    [each.date + self.opening - DAY for each in doses if each.date > dose.date]
                    + [self.cutoff]
                )
                end, has_event, lost = self.spell(person, dose)[1], False, []
                for kind, window in enumerate((risk, after)):
                    first, last = dose.bound(window[0]), min(dose.bound(window[1]), stop)
                    for day in (first + n * DAY for n in range((last - first).days + 1)):
                        if end and day > end:
                            lost.append((kind, day))
                        elif day in days and self.is_unexposed(person, day, exposure, dose, kind):
                            totals[:, kind] += (
                                self.complete(outcome, day),
                                self.has_event(person, outcome, day),
                            )
                            has_event |= self.has_event(person, outcome, day)
                            seen[kind].append(day)
                            all_days[kind] += 1
                for kind, day in lost if has_event else ():
                    totals[0, kind] += self.complete(outcome, day)
                    all_days[kind] += 1
        answer = self._binomial([totals] if totals[0].all() else [], usual.doses, usual.person_days)
        answer.variance, answer.risk_days, answer.is_planned = (
            self.variance(outcome, *seen),
            all_days[0],
            True,
        )
        return answer

    def _is_crowded(self, outcome, dose_days):
        """Whether day 0 has more events than everyone's unexposed days would give it."""
        others = [(p, day) for p, days in self.days.items() for day in days if self.is_unexposed(p, day)]
        (size, events), (other_size, other_events) = (
            np.sum(
                [(0, 0), *((self.complete(outcome, d), self.has_event(p, outcome, d)) for p, d in days)],
                axis=0,
            )
            for days in (dose_days, others)
        )
        return binom.sf(events - 1, events + other_events, size / (size + other_size)) < 0.01

    def _case_series(self, exposure, outcome, doses):
        months = {"month": 1, "quarter": 3, None: 12}[self.settings.get("season")]
        kinds, dose_days = {}, []
        for person, own in self.days.items():
            given = {each.date: each for each in self.doses(person, exposure) if each.is_monitored}
            has_day_0 = any(Dose(NEVER, NEVER, True).has(NEVER, each) for each in self.windows)
            for day in own:
                dose, kind = self.labels(person, exposure).get(day, (None, -1))
                if day in given and not has_day_0 and self.is_unexposed(person, day, exposure, given[day]):
                    dose_days.append((person, day))
                elif (dose is None or dose.is_monitored) and self.is_unexposed(
                    person, day, exposure if dose else None, dose, kind
                ):
                    kinds[person, day] = kind
        at_risk = [key for key, kind in kinds.items() if kind == 0]
        exposed = {person for person, _ in at_risk}
        others = [day for person in exposed for day in self.days[person] if self.is_unexposed(person, day)]
        kinds |= {} if self._is_crowded(outcome, dose_days) else dict.fromkeys(dose_days, -1)
        days, events = Counter(), Counter()
        for (person, day), kind in kinds.items():
            season = ("season", (day.month - 1) // months)
            cell = (person, ("window", kind), ("age", self.band(person, day)), season)
            days[cell] += self.complete(outcome, day)
            events[cell] += self.has_event(person, outcome, day)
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

        variance = self.variance(outcome, [day for _, day in at_risk], others)
        return Answer(n[is_risk].sum(), doses, len(at_risk), log_likelihood, None, variance, len(at_risk))
