use std::mem;

/// What polls have brought and the producer has not emitted. Plain state.
///
/// While it is closed, its methods give the messages that are to be handed back. They wait until no
/// poll is under way. Such a poll would receive them again, and each receive counts against them.
pub(super) struct Inbox<T> {
    messages: Vec<T>,
    polls: usize,
    phase: Phase,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Open,
    Closed,
    /// There is no time left to wait for the other polls.
    Abandoned,
}

impl<T> Inbox<T> {
    pub(super) fn new() -> Self {
        Self { messages: Vec::new(), polls: 0, phase: Phase::Open }
    }

    pub(super) fn begin_poll(&mut self) {
        self.polls += 1;
    }

    #[must_use]
    pub(super) fn end_poll(&mut self, messages: Vec<T>) -> Vec<T> {
        self.polls -= 1;
        self.messages.extend(messages);
        self.unwanted()
    }

    /// Gives the messages, to be emitted, and keeps those that come next.
    #[must_use]
    pub(super) fn open(&mut self) -> Vec<T> {
        self.phase = Phase::Open;
        mem::take(&mut self.messages)
    }

    #[must_use]
    pub(super) fn close(&mut self) -> Vec<T> {
        self.phase = Phase::Closed;
        self.unwanted()
    }

    #[must_use]
    pub(super) fn abandon(&mut self) -> Vec<T> {
        self.phase = Phase::Abandoned;
        self.unwanted()
    }

    fn unwanted(&mut self) -> Vec<T> {
        match (self.phase, self.polls) {
            (Phase::Closed, 0) | (Phase::Abandoned, _) => mem::take(&mut self.messages),
            (Phase::Closed | Phase::Open, _) => Vec::new(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The model is two counts: of the messages that came in, and of those that left.
    #[test]
    fn each_message_leaves_once_in_order_and_goes_back_only_when_no_poll_can_take_it() {
        for seed in 0..500 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut inbox, mut polls, mut open) = (Inbox::new(), 0, true);
            let (mut came, mut left) = (0, Vec::new());
            for _ in 0..100 {
                let mut handed_back = Vec::new();
                match random.u8(0..6) {
                    0 if open => {
                        polls += 1;
                        inbox.begin_poll();
                    }
                    1 | 2 if polls > 0 => {
                        let brought = came..came + random.usize(0..3);
                        (came, polls) = (brought.end, polls - 1);
                        handed_back = inbox.end_poll(brought.collect());
                    }
                    3 => (open, handed_back) = (false, inbox.close()),
                    _ => {
                        open = true;
                        left.extend(inbox.open());
                    }
                }
                let is_idle = !open && polls == 0;
                assert!(is_idle || handed_back.is_empty(), "seed {seed}");
                left.extend(handed_back);
                assert!(!is_idle || left.len() == came, "seed {seed}");
            }
            left.extend(inbox.abandon());
            (0..polls).for_each(|poll| left.extend(inbox.end_poll(vec![came + poll])));
            assert!(left.into_iter().eq(0..came + polls), "seed {seed}");
        }
    }
}
