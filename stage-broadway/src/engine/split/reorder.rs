use crate::engine::{
    link::{Group, Next, Skip},
    node::{Node, Signal, Snapshot},
};
use parking_lot::{Mutex, MutexGuard};
use std::{collections::BTreeMap, mem, sync::Arc};

/// Passes outputs on in the order of their serials.
pub(crate) struct Reorder<U> {
    state: Mutex<ReorderState<U>>,
    next: Arc<dyn Next<(), U>>,
}

struct ReorderState<U> {
    sequence: Sequence<U>,
    /// An empty buffer. Whoever has taken it is passing outputs on, and comes back for more.
    spare: Option<Group<(), U>>,
}

impl<U> Reorder<U> {
    pub(crate) fn new(next: Arc<dyn Next<(), U>>) -> Arc<Self> {
        let state = ReorderState { sequence: Sequence::new(), spare: Some(Group::default()) };
        Arc::new(Self { state: Mutex::new(state), next })
    }

    /// What comes next may run the user's code, so the lock is released for it.
    fn pass_on(&self, mut state: MutexGuard<'_, ReorderState<U>>) {
        let Some(mut group) = state.spare.take() else { return };
        while !state.sequence.due.jobs.is_empty() {
            mem::swap(&mut group, &mut state.sequence.due);
            MutexGuard::unlocked(&mut state, || self.next.accept(&mut group));
        }
        state.spare = Some(group);
    }
}

impl<U: Send> Next<(), U> for Reorder<U> {
    fn accept(&self, group: &mut Group<(), U>) {
        let mut state = self.state.lock();
        state.sequence.add(group);
        self.pass_on(state);
    }

    fn close(&self) {
        self.next.close();
    }
}

impl<U: Send> Skip for Reorder<U> {
    fn skip(&self, serial: u64) {
        let mut state = self.state.lock();
        state.sequence.insert(serial..serial + 1, &mut Group::default());
        self.pass_on(state);
    }
}

impl<U: Send> Node for Reorder<U> {
    fn report(&self, snapshot: &mut Snapshot) {
        snapshot.awaiting_turn += self.state.lock().sequence.waiting;
    }

    fn signal(&self, signal: Signal<'_>) {
        if let Signal::End = signal {
            // The outputs are dropped once the lock is released.
            let _outputs = mem::replace(&mut self.state.lock().sequence, Sequence::new());
        }
    }
}

/// Outputs in line. Each serial comes once, with an output or without.
struct Sequence<U> {
    /// The serial whose turn it is.
    turn: u64,
    due: Group<(), U>,
    /// Stretches of later serials, by their first, with their end. One without outputs is joined
    /// to its neighbours, so that there are never many more of them than messages in flight.
    early: BTreeMap<u64, (u64, Group<(), U>)>,
    waiting: usize,
}

impl<U> Sequence<U> {
    fn new() -> Self {
        Self { turn: 0, due: Group::default(), early: BTreeMap::new(), waiting: 0 }
    }

    fn add(&mut self, group: &mut Group<(), U>) {
        while let Some(last) = group.jobs.last().map(|job| job.tag.serial) {
            let gap =
                group.jobs.windows(2).rposition(|it| it[0].tag.serial + 1 != it[1].tag.serial);
            let first = gap.map_or(0, |gap| gap + 1);
            let serials = group.jobs[first].tag.serial..last + 1;
            if first == 0 {
                return self.insert(serials, group);
            }
            let (jobs, outputs) = (group.jobs.split_off(first), group.outputs.split_off(first));
            self.insert(serials, &mut Group { jobs, outputs: outputs.into() });
        }
    }

    fn insert(&mut self, serials: std::ops::Range<u64>, group: &mut Group<(), U>) {
        if serials.start == self.turn {
            self.due.append(group);
            self.turn = serials.end;
            while let Some((end, mut group)) = self.early.remove(&self.turn) {
                self.waiting -= group.jobs.len();
                self.due.append(&mut group);
                self.turn = end;
            }
            return;
        }
        self.waiting += group.jobs.len();
        let mut end = serials.end;
        while let Some(&(after, _)) = self.early.get(&end).filter(|(_, it)| it.jobs.is_empty()) {
            self.early.remove(&mem::replace(&mut end, after));
        }
        match self.early.range_mut(..serials.start).next_back() {
            Some((_, (before, earlier))) if *before == serials.start => {
                earlier.append(group);
                *before = end;
            }
            _ => drop(self.early.insert(serials.start, (end, mem::take(group)))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::link::{Job, Tag};

    /// The model notes for each serial whether it has come, and whether with an output.
    #[test]
    fn exactly_the_outputs_before_the_first_gap_are_due() {
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut sequence, mut model) = (Sequence::new(), [None; 60]);
            let mut missing = Vec::from_iter(0..60_u64);
            while !missing.is_empty() {
                let mut group = Group::default();
                for _ in 0..random.usize(1..=missing.len().min(5)) {
                    let far = if random.bool() { missing.len() } else { missing.len().min(2) };
                    let (serial, kept) = (missing.remove(random.usize(..far)), random.u8(..3) > 0);
                    model[serial as usize] = Some(kept);
                    match kept {
                        true => group
                            .push(Job { message: ().into(), tag: Tag::new(serial, 0, 0) }, serial),
                        false => sequence.insert(serial..serial + 1, &mut Group::default()),
                    }
                }
                sequence.add(&mut group);

                let kept = (0..60).filter(|&serial| model[serial as usize] == Some(true));
                let (due, early): (Vec<u64>, _) =
                    kept.partition(|it| it < missing.first().unwrap_or(&60));
                assert_eq!(
                    (&*sequence.due.outputs, sequence.waiting),
                    (&due, Vec::len(&early)),
                    "seed {seed}"
                );
                assert!(sequence.early.len() <= early.len() + missing.len(), "seed {seed}");
            }
        }
    }
}
