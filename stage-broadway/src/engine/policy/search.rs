use crate::{Failure, FailureKind};
use foldhash::HashSet;

/// So many single items that fail for now, with no success, mean an outage.
const OUTAGE: usize = 5;

/// A timeout would make each part as slow, and a named delay asks for no calls until then.
pub(super) fn is_searchable(failure: &Failure) -> bool {
    failure.kind() != FailureKind::Timeout && failure.retry_delay().is_none()
}

/// What a try of a batch has shown of one item.
#[derive(Clone, Debug)]
pub(crate) enum Finding {
    Succeeded,
    /// It has failed by itself.
    Culprit(Failure),
    /// It has failed only with others.
    InCompany(Failure),
    /// It was not tried, since an earlier item of its key has failed.
    HeldBack,
}

impl Finding {
    pub(crate) fn failure(&self) -> Option<&Failure> {
        match self {
            Self::Culprit(failure) | Self::InCompany(failure) => Some(failure),
            Self::Succeeded | Self::HeldBack => None,
        }
    }

    pub(crate) fn is_success(&self) -> bool {
        matches!(self, Self::Succeeded)
    }
}

/// Chooses the parts of a failed batch to call its handler on, until only the culprits have failed.
///
/// It tries single items until one succeeds, so that an outage costs few calls. It then halves the
/// rest, in order. No item is tried before an earlier one of its key has succeeded, or beside it.
pub(crate) struct Search {
    /// That of the batch, and then that of a call which has ended the search.
    failure: Failure,
    keys: Vec<Option<u32>>,
    findings: Vec<Option<Finding>>,
    /// The keys that have a culprit.
    blocked: HashSet<u32>,
    /// The single items that have failed for now since the last success.
    failures: usize,
    phase: SearchPhase,
}

enum SearchPhase {
    /// Nothing has succeeded. The next item is the first from `next` on that may be tried.
    Singles {
        next: usize,
    },
    /// The parts that are left, the first last.
    Halves(Vec<Vec<usize>>),
    Ended,
}

impl Search {
    /// Items that have failed so many `earlier` times begin at another one each time, so that a few
    /// culprits in a row do not pass for an outage for ever.
    pub(crate) fn new(failure: Failure, keys: Vec<Option<u32>>, earlier: u32) -> Self {
        let next = (earlier as usize * OUTAGE).checked_rem(keys.len()).unwrap_or(0);
        let (findings, blocked) = (vec![None; keys.len()], HashSet::default());
        Self { failure, keys, findings, blocked, failures: 0, phase: SearchPhase::Singles { next } }
    }

    fn is_open(&self, index: usize) -> bool {
        self.findings[index].is_none()
            && self.keys[index].is_none_or(|key| !self.blocked.contains(&key))
    }

    /// The items that may be tried before any other, in order.
    fn leading(&self) -> Vec<usize> {
        let mut seen = HashSet::default();
        let open = (0..self.keys.len()).filter(|&index| self.is_open(index));
        open.filter(|&index| self.keys[index].is_none_or(|key| seen.insert(key))).collect()
    }

    /// The indices of the items to try next, in order.
    pub(crate) fn next_part(&mut self) -> Option<Vec<usize>> {
        // Culprits often come in a row, so the last chance goes to the far end.
        let is_last_chance = self.failures + 1 == OUTAGE;
        loop {
            match &mut self.phase {
                &mut SearchPhase::Singles { next } => {
                    let mut leading = self.leading();
                    let earlier = leading.partition_point(|&index| index < next);
                    leading.rotate_left(earlier);
                    let index = if is_last_chance { leading.last() } else { leading.first() };
                    return index.map(|&index| vec![index]);
                }
                SearchPhase::Halves(_) if is_last_chance => {
                    return Some(vec![self.leading().pop()?]);
                }
                SearchPhase::Halves(parts) => {
                    let mut part = parts.pop()?;
                    part.retain(|&index| self.is_open(index));
                    if !part.is_empty() {
                        return Some(part);
                    }
                }
                SearchPhase::Ended => return None,
            }
        }
    }

    /// Takes the result of a part: the failure of all, or that of each item which has one.
    pub(crate) fn record(&mut self, part: &[usize], result: Result<Vec<Option<Failure>>, Failure>) {
        match result {
            Ok(failures) => {
                let mut failures = failures.into_iter();
                part.iter().for_each(|&index| self.find(index, failures.next().flatten()));
            }
            Err(failure) if !is_searchable(&failure) => {
                if let &[index] = part {
                    self.find(index, Some(failure.clone()));
                }
                (self.failure, self.phase) = (failure, SearchPhase::Ended);
            }
            Err(failure) if part.len() == 1 => self.find(part[0], Some(failure)),
            Err(_) => self.halve(part),
        }
        let findings = || part.iter().filter_map(|&index| self.findings[index].as_ref());
        if findings().any(Finding::is_success) {
            self.failures = 0;
        } else if part.len() == 1 {
            // A permanent failure is the item's own fault by the handler's word.
            self.failures +=
                findings().filter_map(Finding::failure).filter(|it| !it.is_permanent()).count();
        }
        let has_succeeded = findings().any(Finding::is_success);
        match &mut self.phase {
            _ if self.failures == OUTAGE => self.phase = SearchPhase::Ended,
            SearchPhase::Singles { .. } if has_succeeded => self.begin_halves(),
            SearchPhase::Singles { next } => *next = part[0] + 1,
            _ => {}
        }
    }

    fn find(&mut self, index: usize, failure: Option<Failure>) {
        self.blocked.extend(self.keys[index].filter(|_| failure.is_some()));
        self.findings[index] = Some(failure.map_or(Finding::Succeeded, Finding::Culprit));
    }

    fn begin_halves(&mut self) {
        let rest = Vec::from_iter((0..self.keys.len()).filter(|&index| self.is_open(index)));
        if self.findings.iter().flatten().all(Finding::is_success) {
            self.phase = SearchPhase::Halves(Vec::new());
            self.halve(&rest);
        } else {
            self.phase = SearchPhase::Halves(vec![rest]);
        }
    }

    fn halve(&mut self, part: &[usize]) {
        if let SearchPhase::Halves(parts) = &mut self.phase {
            let (first, second) = part.split_at(part.len() / 2);
            parts.extend([second.to_vec(), first.to_vec()]);
        }
    }

    /// A finding for each item. It may be called before the search is over.
    pub(crate) fn finish(self) -> Vec<Finding> {
        let untried = |key: Option<u32>| match key.is_some_and(|key| self.blocked.contains(&key)) {
            true => Finding::HeldBack,
            false => Finding::InCompany(self.failure.clone()),
        };
        let findings = self.findings.iter().zip(&self.keys);
        findings.map(|(finding, &key)| finding.clone().unwrap_or_else(|| untried(key))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The model is a store that refuses any part with a bad item, and keeps what it accepts.
    #[test]
    fn exactly_the_first_bad_item_of_each_key_is_a_culprit_and_keys_are_written_in_order() {
        for seed in 0..2000 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (count, odds, is_permanent) =
                (random.usize(2..60), random.u8(1..30), random.bool());
            let keys = Vec::from_iter((0..count).map(|_| random.u32(..12).checked_sub(4)));
            let bad = Vec::from_iter((0..count).map(|_| random.u8(..odds) == 0));
            let refusal = if is_permanent { Failure::permanent("bad") } else { "bad".into() };
            let mut search = Search::new(refusal.clone(), keys.clone(), random.u32(..3));
            let (mut written, mut calls, mut lone_failures) = (Vec::new(), 0, 0);
            while let Some(part) = search.next_part() {
                let is_refused = part.iter().any(|&index| bad[index]);
                written.extend(part.iter().filter(|_| !is_refused));
                search
                    .record(&part, if is_refused { Err(refusal.clone()) } else { Ok(Vec::new()) });
                calls += 1;
                lone_failures =
                    if is_refused { lone_failures + usize::from(part.len() == 1) } else { 0 };
                assert!(is_permanent || lone_failures <= OUTAGE, "seed {seed}");
            }

            let is_outage = !is_permanent && lone_failures == OUTAGE;
            assert!(calls < 2 * count && (calls <= OUTAGE || is_permanent || !written.is_empty()));
            for (index, finding) in search.finish().iter().enumerate() {
                let mut earlier =
                    (0..index).filter(|&it| keys[it].is_some() && keys[it] == keys[index]);
                let place = |index| written.iter().position(|&it: &usize| it == index);
                assert_eq!(finding.is_success(), place(index).is_some(), "seed {seed}");
                let is_right = match finding {
                    Finding::Succeeded => {
                        earlier.all(|it| place(it).is_some() && place(it) < place(index))
                    }
                    Finding::Culprit(_) => bad[index] && earlier.all(|it| !bad[it]),
                    Finding::HeldBack => earlier.any(|it| bad[it]),
                    Finding::InCompany(_) => is_outage,
                };
                assert!(is_right, "seed {seed}: item {index} is {finding:?}");
            }
        }
    }
}
