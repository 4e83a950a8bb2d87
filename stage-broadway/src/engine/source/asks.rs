use std::collections::VecDeque;

/// What each source has been asked for, which of them have work, and whose turn it is.
pub(super) struct Asks {
    accounts: Vec<Account>,
    /// The sources that need a look: they have news, or could be asked for more.
    line: VecDeque<usize>,
    /// By activity, how many sources have it, and what they owe.
    counts: [usize; 4],
    owed: [usize; 4],
}

#[derive(Clone, Copy)]
struct Account {
    /// Asked for and not yet delivered.
    owed: usize,
    activity: Activity,
    /// It has delivered, or been asked afresh, since the last sweep.
    is_recent: bool,
    is_in_line: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Activity {
    /// It has not had the time to deliver.
    New,
    Active,
    /// It has owed messages from one sweep to the next, and delivered none.
    Idle,
    Ended,
}

impl Asks {
    /// For so many sources, and after those, the pushed messages.
    pub(super) fn new(sources: usize) -> Self {
        let new = Account { owed: 0, activity: Activity::New, is_recent: false, is_in_line: true };
        let mut accounts = vec![new; sources];
        accounts.push(Account { activity: Activity::Idle, is_in_line: false, ..new });
        Self { accounts, line: (0..sources).collect(), counts: [sources, 0, 1, 0], owed: [0; 4] }
    }

    #[inline]
    pub(super) fn owed_by(&self, source: usize) -> usize {
        self.accounts[source].owed
    }

    #[inline]
    pub(super) fn activity(&self, source: usize) -> Activity {
        self.accounts[source].activity
    }

    /// Among how many the rooms are divided. The new ones count as one, since most of many will
    /// turn out to be idle.
    #[inline]
    pub(super) fn sharing(&self) -> usize {
        self.counts[Activity::Active as usize] + self.counts[Activity::New as usize].min(1)
    }

    /// The places that are kept for what is owed. Idle sources have at most `idle_reserve` of them.
    #[inline]
    pub(super) fn reserved(&self, idle_reserve: usize) -> usize {
        let [new, active, idle, _] = self.owed;
        new + active + idle.min(idle_reserve)
    }

    #[inline]
    fn change(&mut self, source: usize, activity: Activity, owed: usize) {
        let account = &mut self.accounts[source];
        self.counts[account.activity as usize] -= 1;
        self.owed[account.activity as usize] -= account.owed;
        (account.activity, account.owed) = (activity, owed);
        self.counts[activity as usize] += 1;
        self.owed[activity as usize] += owed;
    }

    #[inline]
    pub(super) fn ask(&mut self, source: usize, count: usize) {
        let Account { owed, activity, .. } = self.accounts[source];
        self.accounts[source].is_recent |= owed == 0;
        self.change(source, activity, owed + count);
    }

    /// A source has delivered so many of those that it owed.
    #[inline]
    pub(super) fn deliver(&mut self, source: usize, count: usize) {
        self.accounts[source].is_recent = true;
        self.change(source, Activity::Active, self.owed_by(source) - count);
    }

    /// It owes so many fewer, and is to be asked again.
    pub(super) fn withdraw(&mut self, source: usize, count: usize) {
        self.change(source, Activity::New, self.owed_by(source) - count);
        self.join_line(source);
    }

    pub(super) fn end(&mut self, source: usize) {
        self.change(source, Activity::Ended, 0);
    }

    /// Finds the sources that have become idle. `is_waiting` says whether one has messages that wait
    /// for room.
    pub(super) fn sweep(&mut self, is_waiting: impl Fn(usize) -> bool) {
        for source in 0..self.accounts.len() {
            let Account { owed, activity, is_recent, .. } = self.accounts[source];
            let is_silent = (owed > 0 || source + 1 == self.accounts.len()) && !is_waiting(source);
            if is_silent
                && (activity == Activity::New || activity == Activity::Active && !is_recent)
            {
                self.change(source, Activity::Idle, owed);
            }
            self.accounts[source].is_recent = false;
        }
    }

    #[inline]
    pub(super) fn join_line(&mut self, source: usize) {
        if !std::mem::replace(&mut self.accounts[source].is_in_line, true) {
            self.line.push_back(source);
        }
    }

    /// Takes the first out of the line.
    #[inline]
    pub(super) fn next_in_line(&mut self) -> Option<usize> {
        self.line.pop_front().inspect(|&source| self.accounts[source].is_in_line = false)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The model has, for each source that has not ended, what it owes and for how many sweeps it has
    /// done so in silence.
    #[test]
    fn a_source_is_idle_after_owing_in_silence_and_then_keeps_little_room() {
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut asks = Asks::new(4);
            let mut model = [Some((1_usize, 0_u8)); 4];
            for source in 0..4 {
                asks.ask(source, 1);
                asks.deliver(source, 1);
                asks.ask(source, 1);
            }
            for _ in 0..100 {
                let source = random.usize(..4);
                match (random.u8(..20), &mut model[source]) {
                    (0, _) => {
                        asks.end(source);
                        model[source] = None;
                    }
                    (1..6, _) => {
                        asks.sweep(|_| false);
                        model.iter_mut().flatten().for_each(|it| it.1 = it.1.saturating_add(1));
                    }
                    (6..12, Some((owed, _))) => {
                        asks.ask(source, 3);
                        *owed += 3;
                    }
                    (_, Some((owed, silence))) => {
                        let count = random.usize(1..=*owed);
                        asks.deliver(source, count);
                        asks.ask(source, 1);
                        (*owed, *silence) = (*owed - count + 1, 0);
                    }
                    _ => {}
                }
                let (idle, active): (Vec<_>, Vec<_>) =
                    model.into_iter().flatten().partition(|it| it.1 > 1);
                let owed = |all: &[(usize, u8)]| all.iter().map(|it| it.0).sum::<usize>();
                assert_eq!(asks.sharing(), active.len(), "seed {seed}");
                assert_eq!(asks.reserved(5), owed(&active) + owed(&idle).min(5), "seed {seed}");
            }
        }
    }
}
